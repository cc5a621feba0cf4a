"""A camera behind NAT feeds a GPU. Its link may drop and its power fail: no frame is counted twice.

    python examples/camera.py cluster/device.yaml               # on the cluster
    dcesh serve camera edge --address ray://HEAD:10001          # on the device

With no topology, both loci run on this machine.
"""

import sys
import time

import dcesh_ray as dc

FRAMES = 60


@dc.at("gpu")
class Tally:
    def __init__(self):
        self.brightness = {}

    def see(self, number, frame):
        # After a power cut a frame can come again, so frames are kept by their numbers.
        self.brightness[number] = sum(frame) // len(frame)

    def summary(self):
        return f"{len(self.brightness)} frames, brightness {sum(self.brightness.values())}"


@dc.at("edge", retries=10)
class Camera:
    """Its count of frames is saved on the device's own disk."""

    taken = 0

    def film(self, frames, see, seconds):
        while self.taken < frames:
            time.sleep(seconds)
            see(self.taken, bytes([self.taken % 256]) * 300_000)
            self.taken += 1
            dc.checkpoint()
        return self.taken


def main(topology=None, seconds=0.01):
    with dc.connect(topology, name=topology and "camera") as net:
        tally = Tally()
        taken = dc.durable("camera", Camera).film(FRAMES, tally.see, float(seconds))
        print(f"{taken} taken; {tally.summary()}")
        del net.saved["camera"]


if __name__ == "__main__":
    main(*sys.argv[1:])
