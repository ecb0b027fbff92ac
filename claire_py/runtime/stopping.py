"""Lets a signal ask a run to stop at its next checkpoint."""

import threading

stop_requested = threading.Event()
"""All ranks agree on it after a Newton step, or between the registrations of a study."""
resumable = threading.Event()
"""Set once the command has work that --resume would go on with."""
