"""What `claire` and `clairetools` do alike before and after their work."""

import importlib
import sys

from claire_py.cli.classic.shared import SharedFlags
from claire_py.cli.display import display
from claire_py.cli.exits import run_program, say


def start(program: str, usage: str, flags: type[SharedFlags], module: str) -> None:
    """Call the module's `work`, which is imported only if there is more to do than help."""

    def main() -> None:
        arguments = flags(program, sys.argv[1:])
        if arguments.wants_help:
            return say(arguments.help(usage))
        from claire_py.io.staging import staged
        from claire_py.runtime.run import running
        from claire_py.runtime.sameness import require_same_call

        with (
            display(quiet=False) as listener,
            running(None, arguments.nthreads, listener) as run,
        ):
            require_same_call(run.world, program, {"flags": arguments.decisive()})
            with staged(run.world) as staging:
                importlib.import_module(module).work(arguments, staging, run)
            for remark in arguments.remarks():
                run.warn(remark)

    run_program(program, main)
