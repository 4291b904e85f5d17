"""The same fits in statsmodels, glum and dlnmpy, from DataFrame to standard error."""

import dlnmpy
import glum
import numpy as np
import patsy
import statsmodels.api as sm
import statsmodels.formula.api as smf


def hac(formula, data, exposure):
    model = smf.glm(formula, data, family=sm.families.Poisson())
    result = model.fit(cov_type="HAC", cov_kwds={"maxlags": 7})
    return result.params[exposure], result.bse[exposure]


def chicago_formula(data):
    # With these knots and this constraint, cr spans the same space as ns. On consecutive days its
    # own knots are those already.
    knots = data["temp"].quantile([k / 6 for k in range(1, 6)]).tolist()
    trend = "cr(time, df=98, constraints='center')"
    weather = f"cr(temp, knots={knots}, constraints='center')"
    return f"death ~ {trend} + {weather} + C(dow) + pm10"


def chicago(data):
    return hac(chicago_formula(data), data, "pm10")


def chicago_in_glum(data):
    """The fit to time. glum is at its best with its design made beforehand, and it has no
    HAC covariance."""
    counts, design = patsy.dmatrices(chicago_formula(data), data)
    counts, design = np.ravel(counts), np.asfortranarray(design[:, 1:])

    def fit():
        model = glum.GeneralizedLinearRegressor(family="poisson", alpha=0)
        model.fit(design, counts, store_covariance_matrix=True)
        return model.coef_[-1], np.sqrt(model.covariance_matrix_[-1, -1])

    return fit


def surface(data):
    knots = data["temp"].quantile([0.25, 0.5, 0.75]).tolist()
    fit = dlnmpy.dlnm(
        data, "death", "pm10", lag=5, argvar={"fun": "ns", "knots": [25, 40]},
        arglag={"fun": "ns", "df": 3}, time="time", df_per_year=7, dow="dow",
        controls=[f"cr(temp, knots={knots}, constraints='center')"],
    )  # fmt: skip
    curve = fit.predict(at=[10, 50, 80], cen=20)
    return curve.allfit, curve.allse


def linked(parts):
    design = sm.add_constant(parts[["z", "x"]])
    return sm.GLM(parts["cases"], design, sm.families.Poisson(), exposure=parts["n"]).fit().bse["x"]
