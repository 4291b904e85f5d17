import pytest

from tsexposure.formula.words import in_a_sentence, terms_in_words

WORDS = {
    "ns(date, per_year=7)": "a natural spline of time with 7 degrees of freedom a year",
    "ns(lag(`max temp`, 1), df=4)": (
        "a natural spline of max temp 1 day earlier with 4 degrees of freedom"
    ),
    "ns(x, knots=[10, 25])": "a natural spline of x with knots at 10 and 25",
    "weekday(date)": "the day of the week",
    "holiday(date, 'gb', 'ENG')": "public holidays (GB-ENG)",
    "harmonic(date, 2)": "2 pairs of sine and cosine terms with a period of one year",
    "lag_mean(x, 1, 3)": "the mean of x over lags 1-3",
    "quantiles(x, [0.05, 0.95])": "x in categories cut at percentiles 5 and 95",
    "C(date.dt.month):I(x**2)": "the interaction of the month as a factor with the square of x",
    "I(x > -2.5)": "whether x was above -2.5",
    "np.log(people)": "the logarithm of people",
    "bs(x, df=5)": "a B-spline of x with 5 degrees of freedom",
    "crossbasis(x, (1, 21), 4, lag_knots=[3, 8])": (
        "a cross-basis of x over lags 1-21 (a natural spline with 4 degrees of freedom in the "
        "value, by a natural spline with knots at 3 and 8 in the lag)"
    ),
    "season_trend(date, 2, months=[6, 8])": (
        "a level for each year's season (June to August), and a natural spline of the day within "
        "it with 2 degrees of freedom, for each year"
    ),
    # Words would lose these terms' meaning.
    "I((a + b) * c)": "I((a + b) * c)",
    "ns(x, knots=np.nanquantile(x, 0.5))": "ns(x, knots=np.nanquantile(x, 0.5))",
}


@pytest.mark.parametrize("term", WORDS)
def test_a_term_in_words(term):
    assert terms_in_words(f"y ~ {term}", "date") == [WORDS[term]]


def test_a_list_keeps_its_items_apart():
    assert terms_in_words("y ~ 1") == []
    assert in_a_sentence(["a", "b", "c"]) == "a, b and c"
    assert in_a_sentence(["a and b", "c"]) == "a and b; and c"
