"""Which method serves a job whose user has named none."""

from dataclasses import replace

from kernelgen.common.choices import is_unchosen
from kernelgen.common.messages import Note, Option
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.kernels.kernel import Kernel


def routed(kernel: Kernel, settings: Settings) -> tuple[Settings, list[Note]]:
    if is_unchosen(settings.method) and (not kernel.boundaries or (kernel.sources and settings.boundary == "open")):
        return replace(settings, method="fit"), [
            Note(f"only the fit serves {kernel.name}, so it is used", Option("method"))
        ]
    return settings, []
