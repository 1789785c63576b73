"""Speed beside the peers, accuracy beside the papers. Run each as `python -m benchmarks.NAME`."""
