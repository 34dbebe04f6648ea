import gc
import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")
# Importing and compiling make millions of objects, which each collection would visit.
gc.set_threshold(100_000)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads would take time from the other workers.


@pytest.fixture(scope="session", autouse=True)
def private_state_folder(tmp_path_factory):
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


# These send signals, or make links, named pipes and terminals.
_FOR_POSIX = [
    "cli/test_cluster.py",
    "cli/test_command.py",
    "cli/test_compare.py",
    "cli/test_faults.py",
    "cli/test_recipes.py",
    "jobs/test_files.py",
    "jobs/test_plan.py",
    "media/test_bad_files.py",
    "media/test_video_faults.py",
    "patch/test_compilation.py",
]
collect_ignore = _FOR_POSIX if os.name == "nt" else []
