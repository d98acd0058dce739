"""Work for the workers' tests, in a module that a spawned worker can import."""

import time
from pathlib import Path

from entropy_cli.batch.executors.base import EXECUTOR_LINK
from entropy_cli.core.files import replace_file


def hold_memory(job):
    """Whether another large job was at work beside this one."""
    EXECUTOR_LINK.get().reserve_memory(600)
    Path(f"busy{job}").touch()
    time.sleep(0.05)
    company = len(list(Path().glob("busy*"))) > 1
    Path(f"busy{job}").unlink()
    return company


def tell_threads(job):
    """For as long as the test holds this job."""
    while Path(f"hold{job}").exists():
        Path(f"new{job}").write_text(str(EXECUTOR_LINK.get().get_thread_count()))
        replace_file(f"new{job}", f"threads{job}")
        time.sleep(0.01)
