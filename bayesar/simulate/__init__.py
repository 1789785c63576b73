"""Networks and outcomes with a known truth, for the tests and the benchmarks."""
