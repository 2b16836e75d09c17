"""A pytest plugin that keeps a run going on a device that fails, and writes its table.

The tests run in xdist's worker processes, and xdist replaces a worker that has died. So a worker
ends itself when its device no longer works, or when a test hangs.
"""

import faulthandler
import math
import os
import sys
import time

import pytest

from tests.cuda import simulated
from tests.cuda.devices import DEVICES, VARIABLE

# The path of the table, and the reading of time.time() by which the run must end, if any.
TABLE, DEADLINE = "DEEPADMM_TEST_TABLE", "DEEPADMM_TEST_DEADLINE"
_LONGEST_TEST_SECONDS, _LAST_START_SECONDS = 100, 15
_COLUMNS = "outcome", "seconds", "test", "worst quantity", "error", "tolerance", "message"


def pytest_configure(config):
    if hasattr(config, "workerinput"):
        config.pluginmanager.register(_Worker())
    else:
        config.pluginmanager.register(_Table(os.environ[TABLE]))


class _Worker:
    def __init__(self):
        self.device = DEVICES[os.environ[VARIABLE]]
        self.deadline = float(os.environ.get(DEADLINE, math.inf))
        self.has_failed = False
        # Pytest captures standard error during a test, and a worker that dies would lose it.
        self.errors = os.dup(sys.stderr.fileno())

    def pytest_collection_modifyitems(self, config, items):
        """``make test`` runs the tests that need no device, in processes without a simulator."""
        if self.device.type == simulated.NAME:
            items[:] = [item for item in items if "device" in item.fixturenames]

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_call(self):
        left = self.deadline - time.time()
        if left < _LAST_START_SECONDS:
            pytest.fail("NOT RUN: the run's time was used up.", pytrace=False)
        if math.isfinite(left):
            seconds = min(left, _LONGEST_TEST_SECONDS)
            faulthandler.dump_traceback_later(seconds, exit=True, file=self.errors)

    def pytest_runtest_logreport(self, report):
        self.has_failed |= report.failed

    def pytest_runtest_logfinish(self):
        """The test's own failure has been reported by now."""
        faulthandler.cancel_dump_traceback_later()
        if self.has_failed and not self.device.still_works():
            os._exit(1)
        self.has_failed = False


class _Table:
    """Each row is written at once, so a run that is killed leaves its results so far."""

    def __init__(self, path):
        self.path = path
        self._write(_COLUMNS, "w")

    def pytest_runtest_logreport(self, report):
        if report.passed and report.when != "call":
            return
        errors = dict(report.user_properties).get("errors")
        worst = "", "", ""
        if errors:
            name, error, tolerance = max(errors, key=_share_of_tolerance)
            worst = name, f"{error:.3g}", f"{tolerance:.3g}"
        crash = getattr(report.longrepr, "reprcrash", None)
        message = " ".join(str(crash.message if crash else report.longrepr or "").split())[:300]
        self._write((report.outcome, f"{report.duration:.1f}", report.nodeid, *worst, message), "a")

    def _write(self, cells, mode):
        with open(self.path, mode, encoding="utf-8") as file:
            print(*cells, sep="\t", file=file)


def _share_of_tolerance(entry):
    _, error, tolerance = entry
    if math.isnan(error) or (error and not tolerance):
        return math.inf
    return error / tolerance if error else 0.0
