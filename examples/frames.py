"""A filter travels to the camera, and the frames that pass go straight to the GPU.

The driver sends a function and gets labels back. No frame passes through it.

    python examples/frames.py                          # on a laptop
    python examples/frames.py cluster/gpu-edge.yaml    # on a cluster
"""

import sys

import numpy as np
from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier

import dcesh_ray as dc


@dc.at("gpu")
class Classifier:
    def __init__(self):
        digits = load_digits()
        self.model = KNeighborsClassifier().fit(digits.data[100:], digits.target[100:])

    def label(self, frame):
        return int(self.model.predict(frame.reshape(1, -1))[0])


def camera():
    """Mostly noise, and now and then a digit."""
    noise = np.random.default_rng(0)
    for digit in load_digits().images[10:15]:
        yield from noise.random((20, 8, 8))
        yield digit


@dc.at("edge")
def watch(is_interesting, classify):
    for number, frame in enumerate(camera()):
        if is_interesting(frame):  # runs here: it came as a copy
            yield number, classify(frame)  # runs on gpu: it came as a pointer


dc.connect(*sys.argv[1:])
brightness = 2
for number, label in watch(dc.anywhere(lambda f: f.mean() > brightness), Classifier().label):
    print(f"frame {number}: {label}")
