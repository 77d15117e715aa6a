import numpy as np

import trainer
from tests.fits import sales


def test_one_huge_sale_does_not_make_its_series_the_market(tmp_path):
    table = sales()
    spiked = table.assign(units_sold=table.units_sold.mask(table.index == 30, table.units_sold[30] * 500))
    usual, found = (
        trainer.fit(rows, output_dir=tmp_path / name).table("markets").to_pandas()
        for name, rows in {"usual": table, "spiked": spiked}.items()
    )
    assert (np.abs(found.elasticity - usual.elasticity) < 0.2 * usual.elasticity_sd).all()
