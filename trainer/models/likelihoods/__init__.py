"""The distributions of what was sold, by name."""

from trainer.models.likelihoods.base import Expansion, Likelihood
from trainer.models.likelihoods.bernoulli import Bernoulli
from trainer.models.likelihoods.negative_binomial import NegativeBinomial
from trainer.models.likelihoods.negative_binomial_linear import NegativeBinomialLinear
from trainer.models.likelihoods.poisson import Poisson
from trainer.models.likelihoods.tweedie import Tweedie

__all__ = ["LIKELIHOODS", "Expansion", "Likelihood"]

LIKELIHOODS: dict[str, Likelihood] = {
    likelihood.name: likelihood
    for likelihood in (Poisson(), NegativeBinomial(), NegativeBinomialLinear(), Tweedie(), Bernoulli())
}
