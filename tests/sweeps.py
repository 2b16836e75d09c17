"""The trials of a sweep file, without running any."""

from deepadmm.jobs.ablate.digest import digest
from deepadmm.jobs.ablate.sweep import build, trials_of
from deepadmm.jobs.ablate.sweep_file import read_sweep


def plan(path):
    sweep = read_sweep(path, ())
    digests = ((each, digest(build(each))) for each in sweep.variants)
    return [trial for each, name in digests for trial in trials_of(each, sweep.seeds, name)]
