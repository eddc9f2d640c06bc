"""A frame is surveyed once, and its parts give the answer of the whole."""

import pickle
from itertools import pairwise

import dask
import numpy as np
import pandas as pd
import pytest

import kernel_rdr as rdr
from kernel_rdr.tables.table import Table

import questions
from helpers import numbers, parted

pytestmark = pytest.mark.usefixtures("one_thread")


OLS = rdr.Linear()


PANEL, RIVALS = questions.staggered(240, 1), questions.competing(400, 1)


def built(case, change=lambda data: data, **roles):
    return getattr(rdr, case.design)(change(case.frames[0]), **case.roles | roles)


def test_a_dask_frame_is_surveyed_once(monkeypatch):
    surveys, survey = [], Table.__init__
    monkeypatch.setattr(Table, "__init__", lambda *a, **k: surveys.append(survey(*a, **k)))
    rdr.fit(built(RIVALS, parted), OLS)
    assert len(surveys) == 1


@pytest.mark.parametrize(
    "name", ["groups", "dose", "competing", "treated_over_time", "strong_instrument", "staggered"]
)
@pytest.mark.expects("imbalance", "no_interaction")
def test_partitions_of_one_row_or_none_give_the_same_answer(name):
    case = getattr(questions, name)(300, 1)
    size = len(case.frames[0])
    ends = [0, 0, 1, 2, 3, 4, 6, size // 2, size]

    def split(data):
        pieces = [dask.delayed(data.iloc[a:b]) for a, b in pairwise(ends)]
        return dask.dataframe.from_delayed(pieces, meta=data.iloc[:0])

    found, wanted = (rdr.fit(built(case, held), OLS) for held in (split, pd.DataFrame))
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-8)


def test_a_group_that_the_pilot_misses_in_one_cohort_is_found():
    def rare(data):
        adopters = data.id[data["first"] == 3].unique()
        return data.assign(
            s=1 * ((data["first"] != 3) & (data.id % 2 == 0) | (data.id == adopters[-1]))
        )

    case = questions.staggered(6000, 1)
    found, wanted = (built(case, lambda d, h=h: h(rare(d)), by="s") for h in (parted, pd.DataFrame))
    assert "cohort 3 at 3 | s=1" in found.chains
    assert found.chains == wanted.chains


def test_a_design_in_memory_is_frozen_and_can_be_pickled():
    design = built(PANEL, lambda d: d.assign(s=d.id % 2), by="s")
    with pytest.raises(AttributeError):
        design.stages[0].offset = None
    again = pickle.loads(pickle.dumps(design))
    np.testing.assert_array_equal(*(numbers(rdr.fit(one, OLS)) for one in (design, again)))
