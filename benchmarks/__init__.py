"""Speed and coverage measurements. Run each as `python -m benchmarks.NAME` from the repository's root."""
