"""Damaged files give a table, or an error that names the argument; never a crash."""

import warnings

import numpy as np
import pytest

import latentzoo as lz

SAMPLES = [
    "id,dose,sugar\n"
    + "".join(f"{i},{i % 3}.5,{90 + i * 7 % 5}\n" for i in range(9))
    + "Max,2.5,94\n",
    "Title\n\nname;a;b\n" + "".join(f"p{i};1.{i}00,5;{i % 4}\n" for i in range(6)) + "Total;1;2\n",
    "/NumWaves 2\n/Matrix\n1 2.5\n3 4.5\n",
    "channel\tunit\ttime\n" + "".join(f"{i % 2}\t{i % 3}\t0.{i}5\n" for i in range(9)),
    "# unit time\n" + "".join(f"a{i % 2} {i}.25\n" for i in range(7)),
]
PIECES = [
    *',;\t "#\n.-|/e0',
    "",
    "NA",
    "inf",
    "1e999",
    "\r",
    "é",
    "\0",
    '{"ImportId"',
    "Mean",
    "999",
]


def damaged(rng):
    text = SAMPLES[rng.integers(len(SAMPLES))]
    for _ in range(rng.integers(1, 6)):
        at, cut = (
            rng.integers(len(text) + 1),
            rng.choice([0, 0, 1, 3, 30, 200], p=[0.3, 0.3, 0.2, 0.1, 0.07, 0.03]),
        )
        text = text[:at] + PIECES[rng.integers(len(PIECES))] + text[at + cut :]
    return text.encode(rng.choice(["utf-8", "utf-8", "cp1252", "utf-16"]))


@pytest.mark.parametrize("count", [300, pytest.param(4000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "read", [lz.read_table, lambda path: lz.read_spikes(path, 0.5, window=(0, 5))]
)
def test_only_clear_errors(read, count, tmp_path):
    rng, path, refusals = np.random.default_rng(count), tmp_path / "damaged.txt", []
    for _ in range(count):
        path.write_bytes(content := damaged(rng))
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", lz.DataWarning)
            try:
                assert len(read(path))
            except ValueError as error:
                refusals.append((str(error), content))
            except Exception as error:
                pytest.fail(f"{error!r} from {content!r}")
    assert 0 < len(refusals) < count
    assert not [each for each in refusals if "`path`" not in each[0] and "`source`" not in each[0]]
