"""When to stop, and what to report?"""
