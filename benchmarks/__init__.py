"""Speed, as ratios to peers in one run. docs/performance.md gives the method and the figures."""
