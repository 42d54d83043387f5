"""Whatever an object carries is honoured, or the object is refused by name."""

from decimal import Decimal

import h5py
import neo
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pynapple as nap
import pytest
import quantities as pq
import xarray as xr

import latentzoo as lz
from latentzoo.samplers.graph import current_recipe
from linear_cases import quick_fit, simulate

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(simulate(40, 4, 1), columns=list("abcd"))
GAPS = FRAME.mask(np.eye(40, 4, dtype=bool))
X = pd.DataFrame(RNG.normal(size=(60, 2)), columns=["dose", "age"])
Y = (2 * X["dose"] + 0.1 * RNG.normal(size=60)).rename("y")
COUNTS = RNG.poisson(2.0, (4, 15, 3))


def table_of(model):
    return current_recipe(model).table


def slope(y, x):
    return lz.closed_form(lz.regression(y, x))["coef"].sel(covariate="dose").item()


def nullable(frame):
    return {name: [None if np.isnan(v) else v for v in column] for name, column in frame.items()}


@pytest.mark.parametrize(
    "form",
    [
        lambda f: pl.DataFrame(nullable(f)),
        lambda f: pl.LazyFrame(nullable(f)),
        lambda f: pa.table(nullable(f)),
        lambda f: pa.record_batch(nullable(f)),
        lambda f: {name: pl.Series(values) for name, values in nullable(f).items()},
        lambda f: {k: np.ma.masked_equal(c.fillna(-5).to_numpy(), -5) for k, c in f.items()},
        lambda f: f.to_records(index=False),
        lambda f: [row[::-1] if i % 2 else row for i, row in f.iterrows()],
        lambda f: [pl.DataFrame(nullable(f[:9])), pl.DataFrame(nullable(f[9:][list("dcba")]))],
        lambda f: nap.TsdFrame(np.arange(40.0), f.to_numpy(), columns=list(f)),
        lambda f: neo.AnalogSignal(
            f.to_numpy(), "mV", sampling_rate=pq.Hz, array_annotations={"channel_names": list(f)}
        ),
    ],
)
def test_names_and_gaps_are_kept(form):
    table = table_of(lz.factor_analysis(form(GAPS), 1))
    assert table.columns.tolist() == list("abcd")
    np.testing.assert_array_equal(table.values, GAPS)


def test_masks_are_kept_in_rows_and_in_trials():
    masked = np.ma.masked_equal(GAPS.fillna(7.0).to_numpy(), 7.0)
    for data in (list(masked), masked.reshape(2, 20, 4), [masked[:5], masked[5:]]):
        np.testing.assert_array_equal(table_of(lz.factor_analysis(data, 1)).values, GAPS)
    with pytest.raises(ValueError, match="`group` has no label in 1 rows"):
        lz.varying_intercept(Y, X["dose"], np.ma.masked_equal([9, *range(3), *[0, 1] * 28], 9))


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
def test_new_columns_are_matched_by_name(table):
    idata = quick_fit(lz.regression(Y, table(X.to_dict("list"))), "em")
    assert lz.predict(
        idata, covariates=table({"age": [0.0], "dose": [1.0]})
    ).item() == pytest.approx(2, abs=0.05)
    days = np.datetime64("2021-03-01") + np.arange(40)
    with pytest.raises(ValueError, match=r"dates.*'day'"):
        lz.factor_analysis(table(FRAME.to_dict("list") | {"day": days}), 1)


def test_labels_from_other_libraries():
    spec = current_recipe(
        lz.poisson_lds(COUNTS, 1, pl.Series(list("bab")), evoked=pa.array(list("uvuv")))
    )
    assert spec.labels.tolist() == [1, 0, 1]
    assert spec.inputs.evoked.names.tolist() == ["u", "v"]


def test_bare_arrays_of_other_kinds_still_work(tmp_path):
    with h5py.File(tmp_path / "table.h5", "w") as file:
        stored = file.create_dataset("values", data=FRAME)
        np.testing.assert_array_equal(table_of(lz.factor_analysis(stored, 1)).values, FRAME)
    assert slope([Decimal(value) for value in Y], X) == slope(Y, X)


def test_an_unknown_object_is_refused_by_name():
    class Raw:
        shape, times = (40, 4), np.arange(40)

        def __array__(self, *_, **__):
            return FRAME.to_numpy()

    with pytest.raises(TypeError, match="`data` is a Raw"):
        lz.factor_analysis(Raw(), 1)
    del Raw.times  # now it carries nothing but numbers
    assert table_of(lz.regression(Raw(), None, "diagonal", prior=None)).values.shape == (40, 4)
    with pytest.raises(TypeError, match=r"pynapple TsGroup.*read_spikes"):
        lz.poisson_lds(nap.TsGroup({0: nap.Ts(np.arange(5.0))}), 1)
    with pytest.raises(ValueError, match=r"ordered categories.*cat\.codes"):
        lz.factor_analysis(FRAME.round().astype(pd.CategoricalDtype(ordered=True)), 1)


def test_units_are_converted_between_trials_and_in_new_data(tmp_path):
    values = FRAME.to_numpy()
    model = lz.factor_analysis([values[:20] * pq.mV, values[20:] / 1000 * pq.V], 1)
    np.testing.assert_allclose(table_of(model).values, values)
    quick_fit(model, "em").to_netcdf(tmp_path / "fit.nc")
    idata = xr.open_datatree(tmp_path / "fit.nc")
    assert lz.score(idata, 1000 * values * pq.uV) == pytest.approx(lz.score(idata, values))
    with pytest.raises(ValueError, match="`data` is in s, which cannot be converted to mV"):
        lz.score(idata, values * pq.s)
    with pytest.raises(ValueError, match=r"`prior.noise_scale` is in"):
        lz.factor_analysis(values, 1, prior=lz.LinearPrior(noise_scale=1.0 * pq.mV**2))
    with pytest.raises(ValueError, match=r"`tr` is 2 s.*0.5 s apart"):
        lz.hemodynamic_gpfa(neo.AnalogSignal(values, "mV", sampling_period=500 * pq.ms), 1, 2.0)


def test_rows_are_matched_by_label():
    names = [f"p{i}" for i in range(60)]
    y, x = Y.set_axis(names), X.set_axis(names)
    assert slope(y, x.sample(frac=1, random_state=0)) == slope(Y, X)
    assert slope(Y[Y > -1], X) == slope(Y[Y > -1], X[Y > -1])
    with pytest.warns(lz.DataWarning, match=r"paired by position.*align"):
        lz.regression(Y[1:], X[:-1])
    with pytest.raises(ValueError, match="label their rows differently"):
        lz.regression(Y[2:], X[1:-1])
    assert slope(Y[1:], X[1:].to_dict("list")) == slope(Y[1:], X[1:])


def test_trials_are_matched_by_label():
    coords = {"trial": list("wxyz"), "time": np.arange(10), "channel": list("abcd")}
    data = xr.DataArray(FRAME.to_numpy().reshape(4, 10, 4), coords)
    turned = data.isel(trial=[2, 0, 3, 1], channel=[0])
    covariates = current_recipe(lz.regression(data.isel(channel=[1, 2]), turned)).covariates
    np.testing.assert_array_equal(covariates.values[:, 0], FRAME["a"])


def test_trials_in_an_index_or_in_epochs_are_kept_apart():
    index = pd.MultiIndex.from_product([list("wxyz"), range(15)], names=["trial", "time"])
    frame = pd.DataFrame(COUNTS.reshape(60, 3), index)
    starts = 10.0 * np.arange(4)
    times = (starts[:, None] + 0.1 * np.arange(15)).ravel()
    epochs = nap.TsdFrame(times, frame.to_numpy(), time_support=nap.IntervalSet(starts, starts + 2))
    for data in (frame, frame.swaplevel(), epochs):
        table = table_of(lz.poisson_lds(data, 1))
        assert table.lengths == (15,) * 4
        np.testing.assert_array_equal(table.values, frame)
    series = X.set_axis(index)
    for model in (
        lz.regression(Y.set_axis(index), series, row_correlation="ar1"),
        lz.hemodynamic_gpfa(series, 1, 2.0),
    ):
        assert table_of(model).trials.tolist() == list("wxyz")
    with pytest.raises(ValueError, match=r"interleaved.*sort_index"):
        lz.poisson_lds(frame.sort_index(level="time"), 1)
    with pytest.warns(lz.DataWarning, match="one unbroken series"):
        lz.poisson_lds(frame.rename_axis(["year", "month"]), 1)


@pytest.mark.parametrize(("form", "asked"), [("{:02d}", [1]), ("{}", [2.0]), ("{:02d}", ["1"])])
def test_a_fitted_group_in_another_spelling_is_not_a_new_one(form, asked):
    groups = [form.format(k) for k in np.arange(60) % 3]
    idata = quick_fit(lz.varying_intercept(Y + np.arange(60) % 3, X["dose"], groups), "em")
    with pytest.raises(ValueError, match="only in type or padding"):
        lz.predict(idata, x=[0.0], group=asked)
