"""The `Uncertainty` of each model of noise, and the choice among them."""

from ..._estimators.likelihood import Likelihood
from ..._estimators.models.derived import (
    AveragedLikelihood,
    DerivedLikelihood,
    LossyLikelihood,
    ReferencedLikelihood,
)
from ..._estimators.models.gaussian import GaussianLikelihood
from ..._estimators.models.multinomial import MultinomialLikelihood
from ..._estimators.models.poisson import PoissonLikelihood
from ..uncertainty import Uncertainty
from .derived import (
    AveragedUncertainty,
    DerivedUncertainty,
    LossyUncertainty,
    ReferencedUncertainty,
)
from .gaussian import GaussianUncertainty
from .multinomial import MultinomialUncertainty
from .poisson import PoissonUncertainty

_MEASURED: dict[type, type[Uncertainty]] = {
    MultinomialLikelihood: MultinomialUncertainty,
    PoissonLikelihood: PoissonUncertainty,
    GaussianLikelihood: GaussianUncertainty,
}
_DERIVED: dict[type, type[DerivedUncertainty]] = {
    LossyLikelihood: LossyUncertainty,
    ReferencedLikelihood: ReferencedUncertainty,
    AveragedLikelihood: AveragedUncertainty,
}


def uncertainty_of(likelihood: Likelihood) -> Uncertainty:
    """The uncertainty that belongs to a likelihood. It computes nothing until it is asked."""
    if (measured := _MEASURED.get(type(likelihood))) is not None:
        return measured(likelihood)
    assert isinstance(likelihood, DerivedLikelihood)
    return _DERIVED[type(likelihood)](likelihood, uncertainty_of)
