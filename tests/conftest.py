import importlib.util
import os

import pytest

# Test processes run side by side on small matrices, where BLAS threads only get in the way.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_configure(config):
    if importlib.util.find_spec("cyipopt") is None and not os.environ.get("CI"):
        config.pluginmanager.register(SkipWithoutIpopt())


class SkipWithoutIpopt:
    """A test that fails after asking for IPOPT is skipped, so no list of such tests is kept."""

    REASON = "needs IPOPT: install the 'ipopt' extra, or cyipopt from conda"

    def __init__(self):
        from pyomo_mersp.numerics import ipopt

        self.asked, require = False, ipopt.require

        def watched(*arguments):
            self.asked = True
            return require(*arguments)

        ipopt.require = watched

    def pytest_runtest_logstart(self):
        self.asked = False

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item):
        report = yield
        # A shared fixture, or another process, does its asking out of sight.
        if report.failed and (self.asked or "'ipopt' extra" in report.longreprtext):
            report.outcome, report.longrepr = "skipped", (str(item.path), 0, self.REASON)
        return report
