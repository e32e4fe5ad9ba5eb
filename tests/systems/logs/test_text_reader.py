import gzip

import numpy as np
import pytest

from systems.errors import InputError
from systems.logs import load_log, text_reader
from systems.problems.from_python import make_problem
from tests.systems.builders import cart_runs, cart_step, fuzz, named_problem, problem_of

CART = problem_of()
HEAD = "p,v,a,next_p,next_v\n"
ROWS = "0.5,-0.25,1,0.475,-0.15\n1.125,2,-0.5,1.325,1.95\n"
VALUES = [[0.5, -0.25, 1, 0.475, -0.15], [1.125, 2, -0.5, 1.325, 1.95]]


@pytest.fixture
def read(tmp_path):
    def read(content, problem=CART):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_log(path, problem)

    return read


def table(log):
    return np.hstack([log.states, log.inputs, log.next_states]).tolist()


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


SAVINGS = {
    "plain": str,
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "gzip": lambda text: gzip.compress(text.encode()),
    "code page": lambda text: f"Messung bei 20 °C\n{text}".encode("cp1252"),
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "double spaced": lambda text: text.replace("\n", "\r\r\n"),
    "no last newline": str.rstrip,
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: "# " + text.replace(",", "   "),
    "padded": lambda text: text.replace(",", " , "),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted commas": each_line(lambda x: '"' + x.replace(",", '","').replace(".", ",") + '"'),
    "titles": lambda text: f"sep=,\nLog of p v a in run 3\n\n,,,,\n{text}",
    "names in a comment": lambda text: f"# v,p,a,next_v,next_p\n{text}",
    "units below": lambda text: text.replace("\n", "\nm,m/s,-,m,m/s\n", 1),
    "units beside": lambda text: text.replace(HEAD, "p [m],v (m/s),a,next p [m],v_next (m/s)\n"),
    "primes": lambda text: text.replace(HEAD, "p,v,a,p',v'\n"),
    "indices": lambda text: text.replace(HEAD, "p(k),v(k),a(k),p(k+1),v(k+1)\n"),
    "upper case": str.upper,
    "blank rows": lambda text: text.replace("-0.15\n", "-0.15\n\n,,,,\n"),
    "joined files": lambda text: text.replace("-0.15\n", f"-0.15\n\ufeff{HEAD}# again\n"),
    "reordered": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "extra column": each_line(lambda line: f'"a, ""b""",{line},'),
    "cell of two lines": lambda text: each_line(lambda x: f"{x},n")(text).replace(
        "5,n", '5,"a\nb"'
    ),
    "typeset minus": lambda text: text.replace("-", "−"),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("copies", [1, 150])
def test_a_log_reads_alike_however_it_was_saved(read, saving, copies, monkeypatch):
    monkeypatch.setattr(text_reader, "_FIRST_LINES", 3)
    monkeypatch.setattr(text_reader, "_BLOCK_LINES", 37)
    log = read(SAVINGS[saving](HEAD + ROWS * copies))
    assert (table(log), log.episodes) == (VALUES * copies, None)


def test_what_is_skipped_is_told(read):
    notes = read(f"Title\n{HEAD}m,m,m,m,m\n{ROWS}# 1,2,3,4,5\n9,0,0,0,0").notes
    assert notes == (
        "Skipped 1 line(s) above the header, from row 1.",
        "Skipped 1 line(s) of units, from row 3.",
        "Skipped 1 line(s) of comment, from row 6.",
        "1 of 3 rows lie outside [states].",
    )


@pytest.mark.parametrize(
    ("names", "encoding"),
    [("θωü", "utf-8"), ("äöü", "cp1252"), ("жвы", "cp1251"), ("角速力", "gbk")],
)
def test_names_need_not_be_ascii(read, names, encoding):
    x, y, u = names
    text = f"{u};{y};{x};next_{x};next_{y}\n1;2;3;4;5"
    assert table(read(text.encode(encoding), named_problem([x, y], [u]))) == [[3, 2, 1, 4, 5]]


def test_names_that_differ_in_case_stay_apart(read):
    problem = named_problem(["v", "V"], ["u"])
    assert table(read("V,v,U,next_V,next_v\n1,2,3,4,5", problem)) == [[2, 1, 3, 5, 4]]
    with pytest.raises(InputError, match="Spell it exactly"):
        read("V,v,u,V'\n1,2,3,4", problem)


def test_thousands_are_read_where_they_are_certain(read):
    text = HEAD.replace(",", ";") + "1,234;1.234,5;1 000;0,5;-2,5e-1"
    assert table(read(text)) == [[1.234, 1234.5, 1000, 0.5, -0.25]]


def test_every_digit_is_kept(read):
    values = np.random.default_rng(0).normal(size=(200, 5))
    text = HEAD + "\n".join(",".join(map(repr, row)) for row in values.tolist())
    assert table(read(text)) == values.tolist()


@pytest.mark.parametrize("copies", [0, 100])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,,0,1,1", ", column v: the value is missing"),
        ("1,1,0,1,NaN", ", column next v: the value is missing"),
        ("#N/A,1,0,1,1", ", column p: the value is missing"),
        ("NA,NA,NA,NA,NA", ", column p: the value is missing"),
        ("1,1,-inf,1,1", ", column a: the value is infinite"),
        ("1,1,1e999,1,1", ", column a: the value is infinite"),
        ("1,1_0,0,1,1", ", column v: '1_0' is not a number"),
        ("Total,1,0,1,1", ", column p: 'Total' is not a number"),
        ("0,5,1,0,1,1", ": it has 6 cells.*decimals with a point"),
        ("1,1,0,1", ": it has 4 cells"),
        ('1,1,0,1,"1', ": a quote is not closed"),
    ],
)
def test_a_bad_row_is_named(read, row, message, copies):
    with pytest.raises(InputError, match=rf"log\.csv: row {2 + 2 * copies}{message}"):
        read(f"{HEAD}{ROWS * copies}{row}\n{ROWS}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (HEAD, "no rows"),
        (ROWS, "no header"),
        ("\0\1\2\0\0\0\7\7" * 9, "not a CSV"),
        ("p,speed,a\n1,2,3", "row 1: it has no column for v; its headings are: p, speed, a"),
        ("p,v,a,p\n1,2,3,4", r"'p' \(column 1\) and 'p' \(column 4\)"),
        ("p,v,a,next_p\n1,2,3,4", "no next value of v"),
        ("p;v;a\n1,234;2;3\n1;2;3", "row 2, column p: .*decimals or thousands"),
        ("p;v;a\n1.234;2;3\n1;2;3", "row 2, column p: .*decimals or thousands"),
        ("p;v;a\n0,5;1.234;3\n1;2;3", "row 2, column v: '1.234' does not fit"),
        ("p;v;a\n" + "0,5;2;3\n" * 99 + "1;2.5;3", "row 101, column v: '2.5' does not fit"),
        ('p,v,a,note\n1,1,1,"5 in\n2,2,2,x\n3,3,3,6 in"\n4,4,4,x', "row 2: a quote is not closed"),
        ("p,v,a\n1,2,3\n" + "1" * 3_000_000, "line above the limit"),
        ("p,v,a\n1,2,3", "no episode of two rows"),
        ("p,v,a\n1,1,\n2,2,2", "row 2, column a: the value is missing"),
        ("p,v,a\n1,1,1\n2,2,2\n\n3,3,3", "row 5: it comes after a gap"),
        ("run,p,v,a\n1,1,1,1\n1,1,1,1\n2,1,1,1\n1,1,1,1", "row 5: its episode began at row 2"),
        ("run,p,v,a\n1,1,1,1\n,1,1,1", "row 3, column episode"),
        ("t,p,v,a\n0,1,1,1\n1,1,1,1\n2,1,1,1\n4,1,1,1", "row 5: the time goes from 2 to 4"),
        ("t,p,v,a\n3,1,1,1\n2,1,1,1\n1,1,1,1", "row 3: the time runs backwards"),
        ("time,p,v,a\n10:00:00,1,1,1\n10:00:01,1,1,1\n10:00:03,1,1,1", "row 4: the time goes"),
        ("run,done,p,v,a\n1,1,1,1,1\n1,0,1,1,1\n1,0,1,1,1", "row 2: it is marked as done"),
    ],
    ids=lambda text: repr(text[:24]),
)
def test_a_doubtful_file_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "episode,p,v,a\nA,1,1,5\nA,2,2,\nB,3,3,6\nB,4,4,7\nB,5,5,8",
        "episode,p,v,a\n7,1,1,5\n7.0,2,2,0\n\n10,3,3,6\n10,4,4,7\n10,5,5,8",
        "t,p,v,a\n0,1,1,5\n0.1,2,2,0\n0,3,3,6\n0.1,4,4,7\n0.2,5,5,8",
        "p,v,a,done\n1,1,5,False\n2,2,0,TRUE\n3,3,6,0\n4,4,7,0\n5,5,8,1",
        "run,step,p,v,a\n1,0,1,1,5\n2,0,3,3,6\n1,1,2,2,0\n2,1,4,4,7\n2,2,5,5,8",
        f"episode,{HEAD}1,1,1,5,2,2\n2,3,3,6,4,4\n2,4,4,7,5,5",
        f"done,{HEAD}1,1,1,5,2,2\n0,3,3,6,4,4\n1,4,4,7,5,5",
    ],
)
def test_no_transition_crosses_from_one_episode_to_the_next(read, text):
    log = read(text)
    assert table(log) == [[1, 1, 5, 2, 2], [3, 3, 6, 4, 4], [4, 4, 7, 5, 5]]
    assert log.episodes.tolist() == [0, 1, 1]


def lines_of(*parts):
    return "\n".join(",".join(map(repr, row)) for row in np.hstack(parts).tolist())


def test_a_trajectory_without_marks_is_one_episode(read):
    (x,), (u,) = cart_runs(1, 100)
    order = np.random.default_rng(0).permutation(100)
    for text in (
        "p,v,a\n" + lines_of(x, np.vstack([u, [[0]]])),
        HEAD + lines_of(x[:-1], u, x[1:]),
        HEAD + lines_of(x[:-1][order], u[order], x[1:][order]),
        "done," + HEAD + lines_of(np.arange(100)[:, None] % 2, x[:-1], u, x[1:]),
    ):
        log = read(text)
        assert log.episodes.tolist() == [0] * 100
        np.testing.assert_array_equal(cart_step(log.states, log.inputs), log.next_states)
        assert "one episode" in log.notes[-1]


def test_samples_with_unknown_headings_do_not_pass_for_a_trajectory(read):
    x, u = cart_runs(100, 1)
    with pytest.raises(InputError, match="do not look like a trajectory"):
        read("p,v,a,p1,v1\n" + lines_of(x[:, 0], u[:, 0], x[:, 1]))


def test_a_row_of_units_may_name_the_time_alone(read):
    assert table(read("t,p,v,a\n(s),,,\n0,1,2,3\n1,4,5,6")) == [[1, 2, 3, 4, 5]]


def test_an_episode_of_one_row_is_told(read):
    assert "row 2" in read("run,p,v,a\n1,0,0,0\n2,0,0,0\n2,1,1,0").notes[0]


def test_the_number_of_rows_is_limited(read, monkeypatch):
    monkeypatch.setattr(text_reader, "MAX_NUMBERS", 100)
    with pytest.raises(InputError, match="limit of 100 numbers"):
        read(HEAD + ROWS * 20)


@pytest.mark.parametrize("saving", ["plain", "decimal commas", "utf-16", "gzip", "spaces"])
def test_a_damaged_log_reads_or_raises_input_error(tmp_path, saving, monkeypatch):
    monkeypatch.setattr(text_reader, "_FIRST_LINES", 2)
    text = "run,t,done,p,v,a\n" + "".join(f"{n // 4},{n % 4},0,0.5,{n},1\n" for n in range(8))
    content = SAVINGS[saving](text)
    (path := tmp_path / "log").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    fuzz(path, lambda path: load_log(path, CART), 150, [*',;"\n\r#-e. ', "nan", "1e999", "\ufeff"])


def sampled(tmp_path, text):
    problem = make_problem(
        sample_time=0.1,
        states={"x": (-2, 2)},
        inputs={"u": (-1, 1)},
        constraints={"safe": ["x <= 1"]},
    )
    (tmp_path / "sampled.csv").write_text(text, "utf-8")
    return load_log(tmp_path / "sampled.csv", problem)


def test_a_derivative_is_taken_for_neither_a_state_nor_a_next_state(tmp_path):
    with pytest.raises(InputError, match="or its rate of change"):
        sampled(tmp_path, "x,u,x'\n0,1,1\n")
    with pytest.raises(InputError, match="no column for x") as refusal:
        sampled(tmp_path, "dx,u\n0,1\n")
    assert "Did you mean" not in str(refusal.value)
    assert sampled(tmp_path, "x,u,x_dot\n0,1,1\n0.1,1,1\n").next_states.tolist() == [[0.1]]


@pytest.mark.parametrize(("step", "is_noted"), [(0.1, False), (1, False), (0.01, True)])
def test_a_time_step_that_is_not_the_sample_time_is_noted(tmp_path, step, is_noted):
    log = sampled(tmp_path, f"t,x,u\n0,0,1\n{step},0.1,1\n{2 * step},0.2,1\n")
    assert any("sample_time" in note for note in log.notes) == is_noted
