"""A plain call runs little of our code. This is a count and no timing, so load does not matter."""

import sys

import pytest

from tests import processes

MOST_INSTRUCTIONS = 2000

COUNT = """
import sys, threading, time

ran = []

def trace(frame, event, _):
    if event == "call":
        frame.f_trace_opcodes = True
        return trace if "dcesh_ray" in frame.f_code.co_filename else None
    if event == "opcode":
        ran.append(None)
    return trace

threading.settrace(trace)
import dcesh_ray as dc

@dc.at("a")
def successor(n):
    return n + 1

with dc.connect(["a"], in_process=True):
    sys.settrace(trace)
    counts = []
    for _ in range(40):
        ran.clear()
        successor(1)
        time.sleep(0.01)  # The locus's thread goes on for a moment after it has answered.
        counts.append(len(ran))
    sys.settrace(None)
print(sorted(counts)[20])
"""


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="each Python has its own instructions")
def test_a_warm_call_with_plain_arguments_is_short():
    done = processes.run([sys.executable, "-c", COUNT])
    assert done.returncode == 0, done.stderr
    assert MOST_INSTRUCTIONS // 2 < int(done.stdout) <= MOST_INSTRUCTIONS
