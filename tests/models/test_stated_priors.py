from dataclasses import replace

import numpy as np
import pytest

from tests.models.terms.test_custom import SCHEMA
from trainer import InputError, ModelConfig
from trainer.cli import main
from trainer.data.schema import Survey
from trainer.models.declarations import build_model
from trainer.models.prior import build_prior

SURVEYED = replace(SCHEMA, counts=False, survey=Survey(["category"], [], [], False, []))


@pytest.mark.parametrize("name", ["display", "celsius", "elasticity", "baseline", "price:celsius", "promotion_gap"])
def test_a_prior_is_in_the_units_of_the_tables(name):
    config = ModelConfig(promotions=True, interactions=["price:celsius"], priors={name: [0.5, 0.2]})
    model = build_model(config, SURVEYED)
    prior, at = build_prior(model), model.columns.index(name)
    assert (model.to_user() @ prior.top_mean)[at] + (name == "baseline") * np.log(model.unit) == pytest.approx(0.5)
    assert (model.to_user() @ prior.top_sd)[at] == pytest.approx(0.2)
    assert build_prior(build_model(model.config, SURVEYED)).top_mean.tolist() == prior.top_mean.tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"price": [0, 1]}}, "takes priors for: baseline, elasticity, display.*is elasticity"),
        ({"priors": {"sky": [0.5, 1]}}, "sum to zero"),
        ({"priors": {"elasticity": [-1, 1]}, "elasticity_mean": -3}, "Set those two to null"),
        ({"priors": [0.5, 1]}, "a mean and an sd"),
        *(({"priors": {"display": bad}}, "a positive sd") for bad in (0.5, [0.5], [0.5, 0], [np.nan, 1], "01")),
        ({"interactions": ["price:display", "display:price"]}, "twice"),
        ({"name": "purchase", "interactions": ["price:display"]}, "one sensitivity"),
    ],
)
def test_senseless_priors_and_interactions_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        build_model(ModelConfig(**options), SURVEYED)


def test_the_command_line_takes_priors_for_any_name(capsys):
    assert main(["fit", "model.priors={price:größe:[0.5,0.2], a b:[0,1]}", "--cfg", "job", "-p", "model.priors"]) == 0
    assert capsys.readouterr().out == "price:größe:\n- 0.5\n- 0.2\na b:\n- 0.0\n- 1.0\n"
    assert main(["fit", "model.priors={display:0.5}", "--cfg", "job"]) == InputError.exit_code
    assert "{display:[0.5,0.2]}" in capsys.readouterr().err
