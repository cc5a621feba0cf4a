"""What each example prints, and the topology in cluster/ that it matches."""

from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"

SCRIPTS = {
    "frames.py": ("gpu-edge.yaml", "".join(f"frame {20 + 21 * n}: {n}\n" for n in range(5))),
    "transaction.py": (
        "gpu-edge.yaml",
        "{'shop': 40, 'supplier': 60}\n"
        "rolled back: shop does not have 60\n"
        "{'shop': 40, 'supplier': 60}\n",
    ),
    "optimise.py": ("pool.yaml", "damping 0.30, frequency 2.00\n"),
}
