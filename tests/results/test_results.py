"""What a result offers."""

import gc
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import kernel_rdr as rdr

from helpers import STUDIES, effect, fixed, frame, freedoms, numbers, two_periods, warns


@pytest.fixture(scope="module")
def result():
    return rdr.fit(two_periods(), fixed(riesz_penalty=0.001))


def test_interval_and_p_value(result):
    found = result["always - never"]
    reference = stats.t(freedoms(result)[found.name], found.estimate, found.std_error)
    assert found.conf_int() == pytest.approx(reference.interval(0.95))
    assert found.conf_int(0.5) == pytest.approx(reference.interval(0.5))
    assert found.p_value == pytest.approx(2 * reference.cdf(0))
    assert np.linalg.norm(found.influence) == pytest.approx(found.std_error)
    assert tuple(result.summary().loc[found.name, ["lower", "upper"]]) == found.conf_int()


def test_few_clusters_get_a_t_reference_and_a_warning():
    data = frame().assign(g=np.arange(90) % 6)
    with warns("few_clusters", "only 6 clusters"):
        found = rdr.fit(effect(data, cluster="g"), fixed())["effect"]
    assert found.conf_int() == pytest.approx(
        stats.t(5, found.estimate, found.std_error).interval(0.95), abs=0.03
    )
    assert np.linalg.norm(found.influence.groupby(data.g).sum()) == pytest.approx(found.std_error)


@pytest.mark.parametrize("trend", ["treatments", None])
@pytest.mark.parametrize("name", STUDIES)
def test_weights_reproduce_the_estimates(name, trend):
    study = STUDIES[name](survey=True)
    used = study.design.stages[-1].rows.positions
    for found in rdr.fit(study.design, fixed(riesz_penalty=0.1, trend=trend)).values():
        assert found.weights().iloc[used] @ study.y == pytest.approx(found.balancing, abs=1e-10)
        augmented = found.weights(augmented=True).iloc[used]
        assert augmented @ study.y == pytest.approx(found.estimate, abs=1e-10)


def test_arithmetic_follows_the_delta_method(result):
    a, b = result["always"], result["never"]
    x, y, dx, dy = a.estimate, b.estimate, a.influence, b.influence
    for found, value, influence in [
        (a - b, x - y, dx - dy),
        (a / b, x / y, dx / y - x * dy / y**2),
        (a * b, x * y, y * dx + x * dy),
        (1 - np.float64(2) * a, 1 - 2 * x, -2 * dx),
        (3 / -a, -3 / x, 3 * dx / x**2),
        (sum([a, b]) / 2, (x + y) / 2, (dx + dy) / 2),
    ]:
        assert found.estimate == pytest.approx(value)
        assert found.std_error == pytest.approx(np.linalg.norm(influence))
    assert (a / b).plug_in == pytest.approx(a.plug_in / b.plug_in)
    assert (2 * a - b / 3).weights() @ frame().y == pytest.approx((2 * a - b / 3).balancing)


def test_a_contrast_has_matrices_when_its_sides_share_the_links():
    result = rdr.fit(STUDIES["mediation"]().design, fixed())
    both, one, other = (result[name].matrices() for name in ("indirect_treated", "y11", "y10"))
    torch.testing.assert_close(both.K_q, one.K_q - other.K_q)
    torch.testing.assert_close(both.K_M, one.K_M)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda r: r["alway"], "Did you mean 'always'"),
        (lambda r: r["always"].conf_int(95), "pass 0.95"),
        (lambda r: r.conf_int(joint=["always"]), "not True or False"),
        (lambda r: r["always"].weights(2), "0 to 1"),
        (lambda r: (r["always"] / r["never"]).weights(), "not a weighted sum"),
        (lambda r: (r["always"] + 1).weights(), "not a weighted sum"),
        (lambda r: r["always"] / 0, "is zero"),
        (lambda r: r["always - never"].matrices(), "Ask for each side: 'never', 'always'"),
        (lambda r: r["always"] - rdr.fit(effect(), fixed())["effect"], "different fits"),
    ],
)
def test_refusals(result, action, message):
    with pytest.raises(rdr.InputError, match=message):
        action(result)


@pytest.mark.expects("extrapolation")
def test_a_level_with_one_row_spoils_only_its_own_standard_errors():
    data = frame()
    data.loc[0, "d1"] = 2
    with warns("no_standard_error", "'2', '2 - 0'.*1 row with leverage 1"):
        summary = rdr.fit(effect(data), fixed()).summary()
    assert list(summary.index[summary.std_error.isna()]) == ["2", "2 - 0"]
    assert summary.estimate.notna().all()


def test_names_stay_text_in_both_tables():
    result = rdr.fit(two_periods(regimes={"<b>$1\x1b[2J": (0, 0), "on": (1, 1)}), fixed())
    assert "<b>$1\\x1b[2J" in str(result)
    assert "&lt;b&gt;$1" in result._repr_html_()
    assert f"{result['on'].estimate:.3f}" in str(result)


def test_a_result_survives_pickling(result):
    np.testing.assert_array_equal(numbers(pickle.loads(pickle.dumps(result))), numbers(result))


@pytest.mark.parametrize("model", [rdr.KernelRidge(), fixed(), fixed(penalty=0)])
@pytest.mark.expects("no_standard_error")
def test_a_result_keeps_no_square_matrix(model):
    result = rdr.fit(two_periods(frame(300)), model)
    seen, waiting, largest = set(), [result], 0
    while waiting:
        item = waiting.pop()
        if id(item) in seen or isinstance(item, type) or type(item).__name__ == "function":
            continue
        seen.add(id(item))
        if isinstance(item, torch.Tensor):
            largest = max(largest, item.untyped_storage().nbytes() // 8)
        if isinstance(item, np.ndarray):
            largest = max(largest, item.size)
        waiting.extend(gc.get_referents(item))
    assert 300 <= largest < 300 * 50


@pytest.mark.expects("extrapolation")
def test_a_single_treated_cluster_warns():
    data = frame(200).assign(g=np.arange(200) // 5, d1=(np.arange(200) < 5).astype(int))
    with warns("borrowed_variance", "'treated', 'effect' falls in one cluster"):
        rdr.fit(effect(data, cluster="g"), fixed())
