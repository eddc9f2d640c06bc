"""The settings of a linear model on a dictionary."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from kernel_rdr.designs.design import Design, Stage
from kernel_rdr.errors import Doubt, InputError, listing, suggestion
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.models.balance import Balance
from kernel_rdr.models.dictionary import Additive, Dictionary
from kernel_rdr.models.formula import Expansion, column_names, parse, variables
from kernel_rdr.models.linear_stage import LinearStage
from kernel_rdr.models.model import Context, Model, PerStage, non_negative, one_of
from kernel_rdr.models.penalties import Penalty, Ridge
from kernel_rdr.models.trend import TRENDS


@dataclass(frozen=True)
class Linear(Model):
    """Outcomes and weights that are linear in a dictionary. Without a penalty, recursive OLS.

    A stage minimises `mean((response - phi' b)^2) / 2 + (penalty / 2) P(b)`. Each parameter
    takes one value, or a list with one a stage.

    Parameters
    ----------
    formula : str, optional
        A right-hand side for formulaic, such as `"d*x + C(school) + I(age**2)"`. Given one
        formula, each stage takes the terms whose columns it has. The default is a constant and
        every column. That is additive, so its effect is the same for every target population.
    penalty : float, "cv", Ridge, Lasso, ElasticNet or ConvexPenalty, optional
        A number or `"cv"` is a ridge. The default is none, with the minimum-norm solution if
        the dictionary is rank deficient.
    riesz_penalty : the same, or Balance, optional
        The penalty of the weights. The default is `penalty`, with its own search under `"cv"`.
    trend : {"constant", "treatments", "linear", None}
        The columns left unpenalised: the intercept, also the terms in the treatments alone,
        also every untransformed main effect, or none.
    standardize : bool
        Penalise and balance columns of variance 1.
    """

    formula: PerStage[str | None] = None
    penalty: PerStage[float | str | Penalty | None] = None
    riesz_penalty: PerStage[float | str | Penalty | Balance | None] = None
    trend: PerStage[str | None] = "constant"
    standardize: PerStage[bool] = True

    def _checked(self, name: str, value: Any) -> Any:
        if name == "trend":
            return one_of(name, value, TRENDS)
        if name == "standardize":
            return one_of(name, value, (True, False))
        if value is None:
            return None
        if name == "formula":
            if not isinstance(value, str):
                raise InputError(f"formula={value!r} is not text. Pass one such as 'd * x'.")
            parse(value)
        elif name == "penalty" and isinstance(value, Balance):
            raise InputError("Balance describes the weights. Pass it as riesz_penalty.")
        elif isinstance(value, str):
            return one_of(name, value, ("cv",))
        elif not isinstance(value, Penalty | Balance):
            return non_negative(name, value)
        return value

    def review(self, design: Design) -> list[Doubt]:
        known, read = _known_columns(design), set()
        for t, (stage, one) in enumerate(
            zip(design.stages, self.split(len(design.stages)), strict=True)
        ):
            treatments = column_names(stage, treatments_only=True)
            if not isinstance(one.formula, str):
                read.update(treatments)
                continue
            shared = isinstance(self.formula, str)
            allowed = known if shared else column_names(stage)
            reads = {name for term in parse(one.formula) for name in variables(term, known)}
            for name in sorted(reads - set(allowed)):
                raise InputError(
                    f"The formula reads {name!r}, which is not among the inputs of "
                    f"{'any stage' if shared else f'stage {t}'}. Give the column a role in the "
                    f"design, or correct the name. {suggestion(name, allowed)}"
                )
            read.update(reads.intersection(treatments))
        given = (name for s in design.stages for name in column_names(s, treatments_only=True))
        if not (absent := [name for name in dict.fromkeys(given) if name not in read]):
            return []
        if read:
            return [Doubt(f"The formula omits {listing(absent)}, so its effect is zero. Add it.")]
        return [Doubt("The formula has no treatment, so every effect is zero. Add it as a term.")]

    def preparation(self, stage: Stage, context: Context) -> Callable[[Tensor], LinearStage]:
        one: Any = self  # After `split`, every field holds a single value.
        expansion = self.expansion(context)
        scaling = Scaling.standardizing(expansion(stage.inputs), stage.rows.weights, context.device)
        dictionary = Dictionary(expansion, scaling, one.trend, one.standardize)
        penalties = self.penalties(dictionary)
        return lambda response: LinearStage(stage, self, dictionary, penalties, context)

    def expansion(self, context: Context) -> Additive | Expansion:
        everyone = (context.whole or context.design).stages[context.position]
        if self.formula is None:
            return Additive(everyone)
        return Expansion(str(self.formula), everyone, _known_columns(context.design))

    def penalties(self, dictionary: Dictionary) -> tuple[Penalty, Penalty | Balance]:
        """That of the outcomes, and that of the weights."""
        penalty = _as_penalty(0 if self.penalty is None else self.penalty)
        riesz = penalty if self.riesz_penalty is None else _as_penalty(self.riesz_penalty)
        for side in (penalty, riesz):
            if isinstance(side, Ridge) and not side.tuned:
                side.diagonal(dictionary.free)  # Refuses a diagonal of the wrong length.
        return penalty, riesz


def _as_penalty(value: Any) -> Any:
    return value if isinstance(value, Penalty | Balance) else Ridge(value)


def _known_columns(design: Design) -> list[str]:
    return list(dict.fromkeys(name for stage in design.stages for name in column_names(stage)))
