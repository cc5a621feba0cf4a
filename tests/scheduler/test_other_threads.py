"""Looking at the stack of a thread that runs on, while finalizers give it the chance to."""

import pytest

from tests.processes import python, run

SCRIPT = """
import gc, sys, threading, time, types
from dcesh_ray.node import housekeeping
from dcesh_ray.scheduler import Task
from dcesh_ray.process import takeover

class Junk:
    def __init__(self):
        self.cycle = self

    def __del__(self):
        time.sleep(0)

def down(depth):
    return depth and down(depth - 1)

def churn():
    while True:
        down(300)

other = threading.Thread(target=churn, daemon=True)
other.start()
task = Task.__new__(Task)
task.coroutine, task.parked = None, None
task.lane = types.SimpleNamespace(thread=other.ident)
gc.set_threshold(3)
sys.setswitchinterval(1e-5)
for count in range(3000):
    for _ in range(count % 4):
        Junk()
    {look}
print(gc.isenabled())
"""


@pytest.mark.parametrize("look", ["housekeeping._line_of(task)", "takeover._depths(1000)"])
def test_reading_a_running_stack_does_not_crash_the_process(look):
    done = run(python(SCRIPT.format(look=look)))
    assert (done.returncode, done.stdout) == (0, "True\n"), done.stderr
