"""Speed beside the peers, and accuracy beside the papers. Run each as `python -m benchmarks.NAME`."""
