"""Ctrl-C ends any run within a moment, in one line.

Python hears a signal only between its own instructions, and a compiled kernel may run for minutes.
So a thread listens too. Every file is written whole or not at all, which makes a hard exit safe.
"""

from __future__ import annotations

import contextlib
import os
import shlex
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

_GRACE = 0.7  # seconds in which the run may stop by itself
_folder: list[Path] = []


def resume_from(folder: Path) -> None:
    _folder[:] = [folder]


def resume_command(folder: Path) -> str:
    return f"torch-botec {shlex.quote(f'resume={folder}')}"


def _say_once(turn: threading.Lock) -> None:
    if turn.acquire(blocking=False):
        how = (
            f"To go on: {resume_command(_folder[0])}"
            if _folder
            else "There is nothing to resume: run it again."
        )
        start = "\r\033[K" if sys.stderr.isatty() else "\n"
        print(f"{start}Stopped. {how}", file=sys.stderr, flush=True)


def _listen(
    signals: socket.socket, heard: threading.Event, over: threading.Event, turn: threading.Lock
) -> None:
    while numbers := signals.recv(64):
        if signal.SIGINT in numbers:
            heard.set()
            if not over.wait(_GRACE):
                _say_once(turn)
                os._exit(130)


@contextlib.contextmanager
def stoppable() -> Iterator[None]:
    _folder.clear()
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    heard, over, turn = threading.Event(), threading.Event(), threading.Lock()
    signals, wakeup = socket.socketpair()
    wakeup.setblocking(False)
    listener = threading.Thread(target=_listen, args=(signals, heard, over, turn), daemon=True)
    earlier = signal.set_wakeup_fd(wakeup.fileno(), warn_on_full_buffer=False)
    listener.start()
    try:
        yield
    except BaseException as error:
        # A kernel, or a library, may turn the interrupt into an error of its own.
        if not (isinstance(error, KeyboardInterrupt) or heard.wait(0.05)):
            raise
        _say_once(turn)
        sys.exit(130)
    finally:
        over.set()
        signal.set_wakeup_fd(earlier)
        wakeup.shutdown(socket.SHUT_WR)
        listener.join()
        wakeup.close()
        signals.close()
