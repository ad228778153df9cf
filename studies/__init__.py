"""The programs behind scripts/benchmark, scripts/reproduce and scripts/accuracy. They are not installed."""
