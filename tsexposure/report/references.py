"""The sources of the methods. A report lists those that its text cites."""

_REFERENCES = {
    "Armstrong and others 2014": (
        "Armstrong BG, Gasparrini A, Tobias A (2014). Conditional Poisson models: a flexible "
        "alternative to conditional logistic case cross-over analysis. BMC Medical Research "
        "Methodology 14, 122."
    ),
    "Besag and others 1991": (
        "Besag J, York J, Mollié A (1991). Bayesian image restoration, with two applications in "
        "spatial statistics. Annals of the Institute of Statistical Mathematics 43, 1-20."
    ),
    "Gasparrini 2011": (
        "Gasparrini A (2011). Distributed lag linear and non-linear models in R: the package dlnm. "
        "Journal of Statistical Software 43(8)."
    ),
    "Gasparrini and Leone 2014": (
        "Gasparrini A, Leone M (2014). Attributable risk from distributed lag models. BMC Medical "
        "Research Methodology 14, 55."
    ),
    "Lumley and Heagerty 1999": (
        "Lumley T, Heagerty P (1999). Weighted empirical adaptive variance estimators for "
        "correlated data regression. Journal of the Royal Statistical Society B 61, 459-477."
    ),
    "Newey and West 1987": (
        "Newey WK, West KD (1987). A simple, positive semi-definite, heteroskedasticity and "
        "autocorrelation consistent covariance matrix. Econometrica 55, 703-708."
    ),
    "Salway and Wakefield 2005a": (
        "Salway R, Wakefield J (2005a). Sources of bias in ecological studies of non-rare events. "
        "Environmental and Ecological Statistics."
    ),
    "Salway and Wakefield 2005b": (
        "Salway R, Wakefield J (2005b). A hybrid model for reducing ecological bias. UW "
        "Biostatistics Working Paper Series 274."
    ),
    "Sera and others 2019": (
        "Sera F, Armstrong B, Blangiardo M, Gasparrini A (2019). An extended mixed-effects "
        "framework for meta-analysis. Statistics in Medicine 38, 5429-5444."
    ),
    "Sheppard and Damian 2000": (
        "Sheppard L, Damian D (2000). Estimating short-term PM effects accounting for surrogate "
        "exposure measurements from ambient monitors. Environmetrics 11, 675-687."
    ),
    "Viechtbauer 2010": (
        "Viechtbauer W (2010). Conducting meta-analyses in R with the metafor package. Journal of "
        "Statistical Software 36(3)."
    ),
    "Wakefield and Shaddick 2006": (
        "Wakefield J, Shaddick G (2006). Health-exposure modeling and the ecological fallacy. "
        "Biostatistics 7, 438-455."
    ),
    "Wang and others 2017": (
        "Wang Y, Richardson S, Hansell A, Blangiardo M (2017). Using ecological propensity score "
        "to adjust for missing confounders in small area studies. arXiv:1605.00814."
    ),
    "Wood 2011": (
        "Wood SN (2011). Fast stable restricted maximum likelihood and marginal likelihood "
        "estimation of semiparametric generalized linear models. Journal of the Royal Statistical "
        "Society B 73, 3-36."
    ),
    "Zeileis 2004": (
        "Zeileis A (2004). Econometric computing with HC and HAC covariance matrix estimators. "
        "Journal of Statistical Software 11(10)."
    ),
}


def references(methods: str) -> list[str]:
    """Return the references that a text cites."""
    return [entry for citation, entry in _REFERENCES.items() if citation in methods]
