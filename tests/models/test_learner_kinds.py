"""scikit-learn's composite estimators, as people really build them."""

import numpy as np
import pytest
import sklearn
from sklearn import ensemble
from sklearn.linear_model import LassoCV, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import kernel_rdr as rdr

import questions
from helpers import effect, frame, numbers, two_periods

DATA = frame(200).assign(side=lambda d: np.array(["a", "b", "c"])[d.g % 3])
MEMBERS = [("line", Ridge()), ("tree", DecisionTreeRegressor(max_depth=2))]


def fitted(estimator, design=None, **roles):
    model = rdr.Learner(estimator, rdr.Linear())
    return rdr.fit(design or effect(DATA, **roles), model, folds=2)


@pytest.mark.parametrize("roles", [{}, {"sample_weight": "w"}])
@pytest.mark.parametrize("kind", [ensemble.StackingRegressor, ensemble.VotingRegressor])
def test_committees(kind, roles):
    found, wanted = (fitted(one, **roles)["effect"] for one in (kind(MEMBERS), Ridge()))
    assert found.estimate == pytest.approx(wanted.estimate, abs=wanted.std_error)


def test_weights_reach_a_committees_members():
    alone = ensemble.VotingRegressor(MEMBERS[:1])
    np.testing.assert_allclose(*(numbers(fitted(e, sample_weight="w")) for e in (alone, Ridge())))


def test_a_classifier_for_survival():
    design = questions.censored(400, 1).build()
    found, wanted = fitted(LogisticRegression(), design), rdr.fit(design, rdr.Linear())
    for name in ("treated at 4", "rmst effect"):
        assert found[name].estimate == pytest.approx(
            wanted[name].estimate, abs=found[name].std_error
        )


@pytest.mark.parametrize(
    "estimator",
    [
        LassoCV(cv=KFold(3, shuffle=True)),
        GridSearchCV(
            Pipeline([("last", Ridge())]), {"last": [ensemble.RandomForestRegressor(3)]}, cv=2
        ),
    ],
    ids=["splitter", "grid"],
)
def test_a_seed_fixes_every_part(estimator):
    before = repr(estimator)
    np.testing.assert_array_equal(numbers(fitted(estimator)), numbers(fitted(estimator)))
    assert repr(estimator) == before


@pytest.mark.parametrize("roles", [{}, {"cluster": "g"}])
def test_folds_by_group_get_the_clusters(roles):
    seen = []

    class Watched(GroupKFold):
        def split(self, x, y, groups):
            seen.append(len(np.unique(groups)))
            return super().split(x, y, groups)

    search = GridSearchCV(Ridge(), {"alpha": [1]}, cv=Watched(3))
    found = fitted(make_pipeline(StandardScaler(), search), **roles)
    wanted = fitted(make_pipeline(StandardScaler(), Ridge()), **roles)
    np.testing.assert_allclose(numbers(found), numbers(wanted))
    assert seen[0] == (35 if roles else 200)


def test_metadata_routing_changes_nothing_and_stays_on():
    steps = make_pipeline(StandardScaler(), Ridge())
    wanted = numbers(fitted(steps, sample_weight="w"))
    with sklearn.config_context(enable_metadata_routing=True):
        np.testing.assert_allclose(numbers(fitted(steps, sample_weight="w")), wanted)
        assert sklearn.get_config()["enable_metadata_routing"]


def test_categorical_features_by_name():
    trees = ensemble.HistGradientBoostingRegressor(max_iter=5, categorical_features=["side"])
    assert fitted(trees, covariates=["x1", "side"])["effect"].std_error > 0


def test_any_other_failure_names_the_stage_and_a_remedy():
    with pytest.raises(rdr.InputError, match=r"PoissonRegressor failed at stage 0.*range.*Check"):
        fitted(PoissonRegressor())


def test_weights_reach_the_scorer_of_a_search_around_a_pipeline():
    rng = np.random.default_rng(0)
    data = DATA.assign(y=1 * (DATA.x1 + DATA.x2 + DATA.d2 + rng.normal(size=200) > 2))
    bare, piped = (
        fitted(GridSearchCV(one, {key: [1e-4, 10]}, scoring="neg_log_loss"), two_periods(data))
        for one, key in [
            (LogisticRegression(), "C"),
            (Pipeline([("last", LogisticRegression())]), "last__C"),
        ]
    )
    np.testing.assert_allclose(numbers(piped), numbers(bare))


def test_pipelines_and_stacks_within_each_other():
    piped = ensemble.VotingRegressor([("line", make_pipeline("passthrough", Ridge()))])
    np.testing.assert_allclose(*(numbers(fitted(e, sample_weight="w")) for e in (piped, Ridge())))
    stack = ensemble.StackingRegressor(MEMBERS)
    np.testing.assert_allclose(*(numbers(fitted(e)) for e in (make_pipeline(stack), stack)))
    assert type(piped.estimators[0][1]) is Pipeline


def test_folds_by_group_within_other_folds_are_refused():
    with pytest.raises(rdr.InputError, match="outer one alone"):
        rdr.Learner(ensemble.StackingRegressor([("a", LassoCV(cv=GroupKFold(2)))]))
