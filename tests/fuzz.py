"""Coverage-guided fuzzing of one parser, with atheris.

    python tests/fuzz.py PARSER FOLDER [SECONDS]

It runs for SECONDS of CPU time, 600 by default, and keeps its count of inputs in FOLDER/totals.
Each input must be read, or refused in one line. Any other is kept in FOLDER/findings. An input
that takes more than `CPU_SECONDS` or `MEGABYTES` ends the process, and stays in FOLDER/work.
`test_bad_files.py` runs a seeded, quick form on the same files.
"""

import os
import resource
import signal
import sys
import time
import traceback
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["pcaet.io", "pcaet.importing"]):
    from damage import FILES, outcome

CPU_SECONDS = 10
MEGABYTES = 1024
PARSERS = {
    "tables": ["a.tlt", "a.csv", "units.csv", "d.txt", "mtf.txt", "a.xf"],
    "ctf": ["ctffind.txt", "a.defocus"],
    "mdoc": ["a.mdoc", "a.idoc"],
    "xyz": ["plain.xyz", "a.xyz", "kirkland.xyz"],
    "pdb": ["a.pdb", "models.pdb"],
    "cif": ["a.cif", "group.cif"],
    "lammps": ["a.lammpstrj", "a.lmp"],
    "mrc": ["s.mrc", "fei.mrc", "volume.mrc", "s.mrc.gz"],
    "matlab": ["v5.mat", "v7.mat", "volume.mat"],
    "npy": ["s.npy", "volume.npy"],
    "tiff": ["s.tif", "deflate.tif", "s.ome.tif", "dm.tif"],
    "emd": ["s.emd", "volume.emd"],
    "hdf5": ["series.h5", "lazy.h5", "result.h5", "alignment.h5", "v73.mat"],
}


def main(parser, folder, seconds=600):
    names = PARSERS[parser]
    corpus, work, findings = (Path(folder, name) for name in ("corpus", "work", "findings"))
    for path in (corpus, work, findings):
        path.mkdir(parents=True, exist_ok=True)
    # An input's first byte chooses the file that it stands for.
    for index, name in enumerate(names):
        write, read = FILES[name]
        for left in work.iterdir():
            left.unlink()
        write(work / name)
        assert outcome(read, work / name) is None
        (corpus / name).write_bytes(bytes([index]) + (work / name).read_bytes())
    os.environ["PCAET_MEMORY"] = "0.1"
    resource.setrlimit(resource.RLIMIT_AS, (4 * MEGABYTES << 20,) * 2)
    start = time.monotonic()
    start_cpu = time.process_time()
    runs = 0

    def one_input(data):
        nonlocal runs
        name = names[sum(data[:1]) % len(names)]
        (work / name).write_bytes(data[1:])
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)  # It also ends a loop in a C library.
        try:
            refusal = outcome(FILES[name][1], work / name)
            assert refusal is None or len(refusal.splitlines()) == 1
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            kept = findings / f"{Path(place.filename).stem}-{place.lineno}-{name}"
            if not kept.exists():
                kept.write_bytes(data[1:])
                traceback.print_exc()
        signal.setitimer(signal.ITIMER_PROF, 0)
        runs += 1
        spent = time.process_time() - start_cpu
        finished = spent >= float(seconds)
        if finished or runs % 100 == 0:  # libFuzzer may end the process without Python's knowledge.
            Path(folder, "totals").write_text(
                f"{parser}: {runs} inputs in {(time.monotonic() - start) / 60:.1f} min, "
                f"{spent / 60:.1f} min of CPU\n"
            )
        if finished:
            os._exit(any(findings.iterdir()))

    # libFuzzer's own limits on time count the wall's, which a busy machine would use up.
    limits = [f"-rss_limit_mb={MEGABYTES}", "-timeout=100000"]
    output = [f"-artifact_prefix={findings}/", "-report_slow_units=100000", "-verbosity=0"]
    atheris.Setup([sys.argv[0], str(corpus), *limits, *output], one_input)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
