"""SciPy's optimiser runs on `app`, and each generation of its objective is spread over a pool.

python examples/optimise.py                      # on a laptop
python examples/optimise.py cluster/pool.yaml    # on a cluster
"""

import sys

import numpy as np

import dcesh_ray as dc

TIMES = np.linspace(0, 10, 2000)


def ringing(damping, frequency):
    return np.exp(-damping * TIMES) * np.cos(frequency * TIMES)


MEASURED = ringing(0.3, 2.0) + np.random.default_rng(0).normal(0, 0.02, TIMES.size)


@dc.at("workers")
def misfit(parameters):  # MEASURED is sent to each replica once
    return float(np.mean((ringing(*parameters) - MEASURED) ** 2))


@dc.at("app")
def fit(on_generation):
    from scipy.optimize import differential_evolution

    return differential_evolution(
        misfit,
        bounds=[(0, 2), (0, 5)],
        workers=dc.parmap,
        updating="deferred",
        callback=lambda x, convergence: on_generation(x),
        seed=0,
    ).x


dc.connect(sys.argv[1] if sys.argv[1:] else {"loci": {"app": {}, "workers": {"replicas": 2}}})
history = []  # filled here, while the optimiser runs there
damping, frequency = fit(history.append)
print(f"damping {damping:.2f}, frequency {frequency:.2f}")
