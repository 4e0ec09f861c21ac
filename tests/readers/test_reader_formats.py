import contextlib
import gzip
import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from astropy import units
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from hypothesis import given, settings
from hypothesis import strategies as st

import writers
from ctr_sbi import InputError, Slit, read_slit
from helpers import SLITS, run_python, simulate

CLEAN = (SLITS / "paper_n50.csv").read_text()
HEADER, *ROWS = CLEAN.splitlines()
COLUMNS = dict(zip(HEADER.split(","), np.loadtxt(ROWS, delimiter=",").T, strict=True))


def assert_reads(slit, columns=COLUMNS):
    order = slit.mu.argsort()
    for name, values in columns.items():
        np.testing.assert_allclose(getattr(slit, name)[order], values, rtol=1e-6, atol=1e-9)


def from_text(*lines, **options):
    return read_slit(io.StringIO("\n".join(lines)), **options)


@pytest.mark.parametrize("name", writers.WRITERS)
@settings(max_examples=8)
@given(
    st.integers(1, 40),
    st.integers(0, 999),
    st.sampled_from([1, 0.01]),
    st.permutations(list(COLUMNS)),
)
def test_round_trips(tmp_path_factory, name, pixels, seed, scale, order):
    slit, path = simulate(pixels=pixels, seed=seed), tmp_path_factory.mktemp("slit") / "slit"
    columns = {key: getattr(slit, key).numpy() for key in order}
    writers.WRITERS[name]({k: v if k == "mu" else v * scale for k, v in columns.items()}, path)
    assert_reads(read_slit(path), columns)


@pytest.mark.parametrize("path", sorted((SLITS / "untidy").iterdir()), ids=lambda path: path.name)
def test_untidy_examples(path):
    assert_reads(read_slit(path))


@pytest.mark.parametrize(
    "lines",
    [
        ["CLASP slit, 2015, 09, 03", "", "MU, Q/I, U/I, Err", ",,,", *ROWS, "", "end of table"],
        ["# columns: mu q u sigma", *ROWS],
        ["# mu q u sigma", *(f"{row.replace(',', ' ')}  # fine" for row in ROWS)],
        ["cos(theta) Q/I [%] U/I [%] sigma (%)", *(row.replace(",", " \t ") for row in ROWS)],
        ["cos_theta,q_over_i,u_over_i,noise", ",%,%,%", *ROWS],
        [HEADER, "-,-,-,-", *ROWS[:9], "# a remark", *ROWS[9:]],
        [f",{HEADER},note", *(f'{n},{row},"a, b"' for n, row in enumerate(ROWS))],
        [
            f";{HEADER}".replace(",", ";"),
            *(f"{n},{r}".replace(",", ";") for n, r in enumerate(ROWS)),
        ],
        [f"i,{HEADER}", *(f"{n},{row}" for n, row in enumerate(ROWS))],
        ['"mu" "q" "u" "sigma"', *(f'"{n}" {r.replace(",", " ")}' for n, r in enumerate(ROWS))],
        [
            "| mu | q | u | sigma |",
            "|---|---|---|---|",
            *(f"| {r.replace(',', ' | ')} |" for r in ROWS),
        ],
        ['mu,"Q/I\n[%]",U/I,sigma', *ROWS],
        ["mu,q,u,sigma_q,sigma_u", *(f"{row},0.05" for row in ROWS)],
        [HEADER, *("{},{}%,{}%,{}%".format(*row.split(",")) for row in ROWS)],
    ],
    ids=lambda lines: lines[0],
)
def test_untidy_text(lines):
    slit = from_text(*lines)
    assert_reads(slit)
    assert not slit.dropped


def test_columns_by_hand():
    assert_reads(from_text(*ROWS, columns="mu,q,u,sigma"))
    assert_reads(from_text("c,p1,p2,n", *ROWS, columns={"mu": 1, "q": "P1", "u": "p2", "sigma": 4}))
    swapped = from_text(CLEAN, columns="q=u,u=q")
    assert_reads(swapped, {"q": COLUMNS["u"], "u": COLUMNS["q"]})


@pytest.mark.parametrize(
    ("lines", "phrase"),
    [
        (ROWS, "--columns"),
        ([HEADER, *ROWS, "0.95,0.1"], "Line 52"),
        ([HEADER, *ROWS, "0.95,0.1,0.1,0.05,7"], "Line 52 has 5 cells"),
        ([HEADER, *(row.replace(".", ",") for row in ROWS)], "decimal mark"),
        ([HEADER, "0.05,O.1,0.1,0.05", *ROWS], "'O.1'"),
        ([HEADER, "0.05,1_0,0.1,0.05", *ROWS], "'1_0'"),
        ([HEADER, *ROWS[:9], "second slit", *ROWS[9:]], "Line 11"),
        ([HEADER, '0.05,"1,234",0.1,0.05', *ROWS], "thousands"),
        ([f"{HEADER},Q", *(f"{row},1" for row in ROWS)], "could each be q"),
        (["mu,-Q/I,U/I,sigma", *ROWS], "No column for q"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_ambiguous_text_is_refused(lines, phrase):
    with pytest.raises(InputError, match=phrase):
        from_text(*lines)


def test_tables_in_memory():
    fractions = {k: v if k == "mu" else v / 100 * units.one for k, v in COLUMNS.items()}
    tensors = {name: torch.tensor(values) for name, values in COLUMNS.items()}
    frame = pd.DataFrame(COLUMNS)
    for source in (
        Table(COLUMNS),
        QTable(fractions),
        frame,
        frame.set_index("mu"),
        tensors | {"sigma": 0.05},
    ):
        assert_reads(read_slit(source))
    assert_reads(Slit(**fractions))


def test_masked_cells_are_dropped_in_every_format(tmp_path):
    table = Table(COLUMNS | {"q": MaskedColumn(COLUMNS["q"], mask=np.arange(50) == 3)})
    for name in ("slit.fits", "slit.ecsv", "slit.csv"):
        table.write(tmp_path / name)
    for source in (table, table.to_pandas().astype("Float64"), *tmp_path.iterdir()):
        assert read_slit(source).dropped == {"a missing value": 1}
    with pytest.raises(InputError, match="masked"):
        Slit(**table)


def test_arrays_of_unequal_length_are_named():
    for make in (read_slit, lambda columns: Slit(**columns)):
        with pytest.raises(InputError, match="u has 49"):
            make(COLUMNS | {"u": COLUMNS["u"][1:]})


def test_a_fits_file_says_what_it_holds(tmp_path):
    fits.writeto(tmp_path / "spectra.fits", np.zeros((4, 120)))
    with pytest.raises(InputError, match=r"image of shape \(4, 120\).*columns mu"):
        read_slit(tmp_path / "spectra.fits")
    tables = [fits.BinTableHDU(Table(COLUMNS)[:n], name=f"SLIT{n}") for n in (5, 50)]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(tmp_path / "two.fits")
    with pytest.raises(InputError, match="--extension"):
        read_slit(tmp_path / "two.fits")
    assert_reads(read_slit(tmp_path / "two.fits", extension="slit50"))


@pytest.mark.parametrize("name", ["fits", "fits.gz", "npz", "idl", "idl compressed"])
def test_truncated_binary_files_are_refused(tmp_path, name):
    writers.WRITERS[name](COLUMNS, tmp_path / "slit")
    content = (tmp_path / "slit").read_bytes()
    with pytest.raises(InputError, match="truncated"):
        read_slit(io.BytesIO(content[: -2000 if name == "fits" else -100]))


def test_no_pickle_is_ever_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    writers.npz(COLUMNS | {"q": np.array([Trap()])}, tmp_path / "slit.npz")
    for source in (tmp_path / "slit.npz", io.BytesIO(pickle.dumps(Trap()))):
        with pytest.raises(InputError, match="pickle"):
            read_slit(source)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's resource limits")
@pytest.mark.slow
def test_oversized_input_is_refused_within_a_cap_on_memory_and_time(tmp_path):
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(bytes(10**7)) * 500)
    (tmp_path / "rows.csv").write_text(HEADER + "\n1,1,1,1" * 5_100_000)
    (tmp_path / "line.csv").write_text(HEADER + ",1" * 10**6)
    writers.npz({"mu": np.zeros(26 * 10**6)}, tmp_path / "bomb.npz")
    writers.idl_save({"mu": np.zeros(26 * 10**6)}, tmp_path / "bomb.sav", compress=True)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**10)
    program = (
        "import resource as r, pathlib, ctr_sbi, scipy.io; ctr_sbi.read_slit\n"
        "used = int(open('/proc/self/statm').read().split()[0]) * r.getpagesize()\n"
        "r.setrlimit(r.RLIMIT_AS, (used + 8 * 10**8,) * 2); r.setrlimit(r.RLIMIT_CPU, (60, 60))\n"
        "for path in pathlib.Path().iterdir():\n"
        "    try: ctr_sbi.read_slit(path)\n"
        "    except ctr_sbi.InputError as error: print(error)"
    )
    messages = run_python("-c", program, cwd=tmp_path).stdout.splitlines()
    assert ["limit" in message for message in messages] == [True] * 6


PIECES = [
    b",",
    b";",
    b"\t",
    b" ",
    b"\n",
    b"\r",
    b'"',
    b"#",
    b"%",
    b"[",
    b"]",
    b"(",
    b"-",
    b"\0",
    b"\xff",
]
PIECES += [b"nan", b"1e999", b"-999", b"0", b"mu", b"I", b"theta", b"position", b"x,y", b"sigma_q"]


@settings(max_examples=600)
@given(
    st.sampled_from(
        [
            CLEAN.encode()[:150],
            *(p.read_bytes()[:260] for p in sorted((SLITS / "untidy").glob("*.[cdt]*"))),
        ]
    ),
    st.lists(
        st.tuples(
            st.integers(0, 260), st.integers(0, 30), st.sampled_from(PIECES) | st.binary(max_size=4)
        )
    ),
    st.sampled_from(
        [{}, {"sigma": 0.05, "solar_radius": 960}, {"columns": "mu,q,u,i", "sigma": 0.05}]
    ),
)
@pytest.mark.slow
def test_only_input_errors_escape_from_mangled_text(content, edits, options):
    content = content.rpartition(b"\n")[0]
    for start, length, piece in edits:
        content = content[:start] + piece + content[start + length :]
    with contextlib.suppress(InputError):
        slit = read_slit(io.BytesIO(content), **options)
        assert slit.q.isfinite().all() and (slit.sigma > 0).all()


@pytest.mark.parametrize(
    "cell", ["0.25", "-1e-2", "+.5", "3.", "-999", "1E+00", "nan", "1e999", "0,1", "", "1_0", "٣"]
)
@pytest.mark.parametrize("top", ["", "# line: mg-ii-k\n# psf_fwhm = 2\n", "# a\n#\n# q [%]\n"])
def test_the_short_cut_for_plain_csv_reads_as_the_general_reader_does(
    tmp_path, monkeypatch, top, cell
):
    rows = [f"0.{n + 1},{cell if n == 2 else -0.1 * n},0.02,0.05\n" for n in range(6)]
    (path := tmp_path / "slit.csv").write_text(f"{top}mu,q,u,sigma\n{''.join(rows)}", "utf-8")

    def outcome():
        try:
            slit = read_slit(path)
        except InputError as error:
            return str(error)
        return (
            slit.q.tolist(),
            slit.rows.tolist(),
            slit.notes,
            slit.warnings,
            slit.line,
            slit.psf_fwhm,
        )

    fast = outcome()
    monkeypatch.setattr("ctr_sbi.readers.tables.formats.read_plain", lambda text: None)
    assert fast == outcome()
