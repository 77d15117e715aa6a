"""What else moves sales, and where they are heading."""

from trainer.posterior.components import wanted_by_default
from trainer.reporting.figures import dynamics
from trainer.reporting.findings import Findings
from trainer.reporting.page import Block, Chart, Section
from trainer.reporting.words import counted, sampled

FORECASTS = 3


def dynamics_section(findings: Findings, effects: dynamics.Effects) -> Section:
    model, blocks = findings.fitted.model, list[Block]()
    if model.config.name == "local_level" or wanted_by_default(model):
        caption = "Expected sales are the level times each effect."
        if findings.count > 1:
            caption += f" This is a fast seller, one example out of {findings.count:,} series."
        figure = dynamics.components(findings, int(findings.examples(1)[0]))
        blocks.append(Chart("The parts of a series' sales", caption, figure))
    if effects.names:
        caption = "A yes-or-no column is compared with no; a weekday or a category with the average one."
        if model.effect is not None and not findings.offers:
            caption += " What happens to a whole group at once may be counted in its period effects instead."
        if effects.total > len(effects.names):
            caption += f" These are the {len(effects.names)} largest of {effects.total:,} effects."
        caption += sampled(dynamics.SAMPLED_SERIES, findings.count, "series")
        title = "Each effect, across the series" if findings.count > 1 else "Each effect"
        blocks.append(Chart(title, caption, dynamics.effects(effects, model.subject.scale)))
    if not findings.offers and (model.config.name != "elasticity" or model.config.level):
        periods = counted(dynamics.horizon(findings), findings.period)
        caption = (
            f"The fit, and then a forecast of {periods} that assumes the prices and other inputs of the last {periods} "
            "repeat. The predict command forecasts a plan of your own."
        )
        if findings.count > FORECASTS:
            caption += f" These are examples out of {findings.count:,} series."
        blocks.append(Chart("Forecasts", caption, dynamics.forecasts(findings, findings.examples(FORECASTS))))
    return Section("drivers", "What moves sales", "", blocks)
