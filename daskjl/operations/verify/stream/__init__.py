"""The modes `stream` and `search`. run.py holds their steps in order, and each other file is one of those steps."""
