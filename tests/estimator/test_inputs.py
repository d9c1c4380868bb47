import numpy as np
import pandas as pd
import pytest

from flwr_vertical_gmm import InputError, VerticalGaussianMixture
from flwr_vertical_gmm.estimator.inputs import from_parts, split_rows

ROWS = np.random.default_rng(0).normal(size=(40, 3))
FRAME = pd.DataFrame(ROWS, columns=list("abc"))
HOURS = pd.date_range("2024-03-30", periods=40, freq="h")
LATER = HOURS + pd.Timedelta(hours=1)
ZONED = HOURS.tz_localize("UTC")
LABELS = pd.Index([f"case {number}" for number in range(40)])


def indexed(*indexes):
    return [
        ROWS[:, k] if index is None else pd.Series(ROWS[:, k], index)
        for k, index in enumerate(indexes)
    ]


def with_site(times):
    return pd.MultiIndex.from_arrays([["north"] * 40, times])


@pytest.mark.parametrize(
    "indexes",
    [
        (HOURS, HOURS.as_unit("s")),
        (HOURS - HOURS[0], (HOURS - HOURS[0]).as_unit("s")),
        (with_site(ZONED), with_site(ZONED.as_unit("ms"))),
        (HOURS, HOURS.to_period()),
        (HOURS, HOURS.astype(str)),
        (ZONED, ZONED.tz_convert("Europe/Vienna")),
        (ZONED, ZONED.tz_convert("Europe/Vienna").astype(str)),
        (with_site(ZONED), with_site(ZONED.tz_convert("Asia/Tokyo"))),
        (LABELS, None, LABELS),
        (range(40), np.arange(40.0)),
    ],
)
def test_indexes_that_agree_pass_in_silence(indexes):
    assert from_parts(indexed(*indexes)).doubts == []


@pytest.mark.parametrize(
    ("indexes", "words"),
    [
        ((HOURS, LATER), "1 and 2 have different times: row 0 is 2024-03-30 00:00:00 in one"),
        ((HOURS, HOURS[:-1].append(LATER[-1:])), "different times: row 39"),
        ((HOURS, HOURS + pd.Timedelta(1, "ns")), "different times"),
        ((HOURS, ZONED), "different times"),
        ((ZONED, HOURS.tz_localize("Etc/GMT-1")), "different times"),
        ((HOURS.to_period(), LATER.to_period()), "different times"),
        ((HOURS.astype(str), LATER.astype(str)), "different times"),
        ((HOURS.date, LATER.date), "different times: row 23"),
        ((HOURS - HOURS[0], LATER - HOURS[0]), "different times"),
        ((with_site(HOURS), with_site(LATER)), "different times"),
        ((range(40), HOURS, LATER), "2 and 3 have different times"),
        ((None, LABELS, LABELS[::-1]), "2 and 3 have their rows in different orders"),
        ((range(40), np.roll(range(40), 1)), "different orders: row 0 is 0 in one and 39"),
    ],
)
def test_indexes_that_show_a_wrong_pairing_are_refused(indexes, words):
    with pytest.raises(InputError, match=words):
        VerticalGaussianMixture().fit(indexed(*indexes))


@pytest.mark.parametrize("other", [range(1, 41), LABELS, HOURS])
def test_other_differences_are_doubted(other):
    (doubt,) = from_parts(indexed(range(40), other)).doubts
    assert "paired by position" in doubt


@pytest.mark.filterwarnings("ignore:.*not private")
def test_fitting_and_scoring_both_check_the_indexes():
    model, doubtful = VerticalGaussianMixture(protocol="pooled"), indexed(range(40), LABELS)
    for method in (model.fit, model.score):
        with pytest.warns(UserWarning, match="paired by position"):
            method(doubtful)
    with pytest.raises(InputError, match="different times"):
        model.predict(indexed(HOURS, LATER))


@pytest.mark.parametrize("shuffled", [LATER, HOURS[::-1]])
def test_both_remedies_work(shuffled):
    a = FRAME.set_index(HOURS)
    b = a.reindex(shuffled, fill_value=0.0)
    assert len(from_parts([a.to_numpy(), b.to_numpy()]).values) == 40
    a, b = a.align(b, join="inner", axis=0)
    np.testing.assert_array_equal(*np.hsplit(from_parts([a, b]).values, 2))


@pytest.mark.parametrize(
    ("parties", "groups"),
    [
        ("each", [[0], [1], [2]]),
        ([[2, 0], [1]], [[2, 0], [1]]),
        ((slice(2), [-1]), [[0, 1], [2]]),
        ([FRAME.columns[1:], np.array([0])], [[1, 2], [0]]),
        ({"north": ["c", "a"], "south": "b"}, [[2, 0], [1]]),
        ({"north": range(2), "south": 2}, [[0, 1], [2]]),
    ],
)
def test_parties_say_which_columns_are_whose(parties, groups):
    assert split_rows(FRAME, parties).groups == groups


@pytest.mark.parametrize(
    ("table", "parties", "words"),
    [
        (ROWS, None, "For one table, set parties"),
        ([ROWS, ROWS], "each", "this is a list of parts"),
        (ROWS, "every", "parties cannot be 'every'"),
        (ROWS, 2, "parties cannot be 2"),
        (ROWS, [2, 1], r"parties cannot be \[2, 1\]"),
        (ROWS, [[0, 1, 2]], "two parties or more"),
        (ROWS, [[0], [1]], "column 2 belongs to no party"),
        (FRAME, [["a", "b"], [1, 2]], "column 'b' more than once"),
        (ROWS, [[0, 1, 2], []], "Party 2 has no columns"),
        (ROWS, [[0, 1], [3]], "Party 2: X has no column 3"),
        (ROWS, [[True, False, False], [1, 2]], "no column True"),
        (FRAME, [slice("a", "b"), [2]], "Party 1 cannot have slice"),
        (FRAME, {"north": "a", "south": ["b", "x"]}, "Party 'south': X has 0 columns called 'x'"),
        (FRAME[["a", "a", "b"]], [["a"], ["b"]], "'a'"),
        (ROWS, [["a"], ["b", "c"]], "no column names.*set_output"),
        (FRAME.assign(time=ZONED), "each", "'time' holds times"),
        (FRAME.assign(site="north"), "each", "not a table of numbers.*'north'"),
        (FRAME.convert_dtypes().shift(), "each", "row 0, column 0 is NaN"),
    ],
)
def test_a_table_that_cannot_be_split_is_refused(table, parties, words):
    with pytest.raises(InputError, match=words):
        VerticalGaussianMixture(parties=parties).fit(table)
