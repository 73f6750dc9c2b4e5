"""Two ways to sum a sub-likelihood over its pairs: `direct` lists them, and `expansion` takes O(n²)."""
