"""A real Ctrl-C for a child process. It presses the key itself, since on Windows only its console can."""

import os
import subprocess

# The start of the child's script. A background job inherits that Ctrl-C is ignored, which this undoes.
PRESS = """
import ctypes, os, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
if os.name == "nt":
    ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)
def press():
    os.kill(0, signal.CTRL_C_EVENT) if os.name == "nt" else os.kill(os.getpid(), signal.SIGINT)
"""
# For Popen. The key reaches every process on a console, so the child gets its own.
APART = {"creationflags": subprocess.CREATE_NO_WINDOW} if os.name == "nt" else {}
