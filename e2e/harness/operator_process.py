"""One test's own operator, run outside the cluster so that the test can kill it."""

import subprocess

from e2e.harness.programs import KUBELOOP, environment

LEASE_SECONDS = 5


class Operator:
    def __init__(self, namespace, helper_image, folder):
        self.arguments = ["--namespace", namespace, "--helper-image", helper_image]
        self.log = folder / "operator.log"
        self.log.touch()
        self.process = None

    def start(self, *flags, program=KUBELOOP):
        assert self.process is None, "the operator is already running"
        command = [program, "operator", *self.arguments, "--lease-seconds", str(LEASE_SECONDS), *flags]
        with self.log.open("a") as log:
            print("--- operator started", file=log, flush=True)
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd=self.log.parent, env=environment()
            )

    def kill(self):
        """Send SIGKILL. The next operator has to wait for the Lease to expire."""
        self.process.kill()
        self.process.wait()
        self.process = None

    def stop(self):
        """Send SIGTERM, on which the operator releases the Lease at once."""
        if self.process is None:
            return
        self.process.terminate()
        try:
            self.process.wait(20)
        finally:
            self.kill()

    def assert_has_not_crashed(self):
        assert self.process is None or self.process.poll() is None, f"the operator exited {self.process.returncode}"
