"""`jaxnlme check`, the reader's flags, and the tables that we write."""

import argparse
import csv
import inspect

import numpy as np
import pandas as pd
import pytest

from jaxnlme import DataError, read_data
from jaxnlme._cli import check
from jaxnlme._cli.reader_flags import add_reader_flags
from jaxnlme._spreadsheet import write_csv


@pytest.fixture
def run_check(tmp_path, capsys):
    def run(text, *flags):
        (tmp_path / "study.csv").write_text(text)
        parser = argparse.ArgumentParser()
        check.add_parser(parser.add_subparsers())
        args = parser.parse_args(["check", str(tmp_path / "study.csv"), *flags])
        assert args.run(args) == 0
        return " ".join(capsys.readouterr().out.split())

    return run


def test_every_option_of_read_data_is_a_flag():
    add_reader_flags(parser := argparse.ArgumentParser())
    assert {"source", *vars(parser.parse_args([]))} == set(inspect.signature(read_data).parameters)


def test_check_reads_as_the_flags_say(run_check):
    flags = (
        "--names who,TIME,CP,SS,sex --columns id=who,dv=CP --ignore SS --levels sex=M,F"
        " --missing n/a --loq 0.5 --separator semicolon --decimal , --dialect Monolix"
    )
    printed = run_check("1;0;BLQ;99;F\n1;1;1,500;99;F\n2;1;n/a;99;M\n", *flags.split())
    for part in ("2 subjects, 2 observations", "CP dv 0.5 to 1.5", "'M', 'F'", "dialect monolix"):
        assert part in printed


def test_check_gives_each_way_out_as_a_flag(run_check):
    with pytest.raises(DataError) as caught:
        run_check("ID,TIME,AMT,SS,DV\n1,0,5,99,.\n1,1,.,.,n/a\n1,2,.,.,BLQ\n1,3,.,.,1.5\n")
    for part in ("3 problems", "--ignore SS.", "--missing n/a.", "--loq 0.05,"):
        assert part in str(caught.value)
    assert "--columns dv=response" in run_check("id,time\n1,0\n")


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    index = pd.MultiIndex.from_arrays([["=1+1", "-5", "a"], [-1, 2, 3]], names=["@id", "n"])
    frame = pd.DataFrame(
        {
            "+mean": [-0.5, np.nan, 1e-20],
            "level": pd.Categorical(["-x", None, "a\r=1"]),
            "mixed": [" =A1", -3, "\tb"],
        },
        index=index,
    )
    before = frame.copy()
    write_csv(frame, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'@id", "n", "'+mean", "level", "mixed"],
            ["'=1+1", "-1", "-0.5", "'-x", "' =A1"],
            ["-5", "2", "", "", "-3"],
            ["a", "3", "1e-20", "a\r=1", "'\tb"],
        ]
    pd.testing.assert_frame_equal(frame, before)


def test_other_scripts_are_marked_as_utf8(tmp_path):
    write_csv(pd.DataFrame({"site": ["Åre"]}), tmp_path / "out.csv", index=False)
    assert (tmp_path / "out.csv").read_bytes() == "site\r\nÅre\r\n".encode("utf-8-sig")
