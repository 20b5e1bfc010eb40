"""Writing a target: its array, its receipts, and the claim that keeps two runs apart."""
