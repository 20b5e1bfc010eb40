"""The inner loops that several methods share. Each fixes its order of summation, so no CPU changes a bit."""
