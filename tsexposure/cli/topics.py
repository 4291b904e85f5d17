"""The headings under which a command's help groups its options."""

from typing import Any

import typer

HEADINGS: list[str] = []  # in the order of the help


class Topic:
    """A heading in a command's help. Calling it makes an option that stands under it."""

    def __init__(self, heading: str) -> None:
        self.heading = heading
        HEADINGS.append(heading)

    def __call__(self, help: str, *names: str, metavar: str | None = None) -> Any:
        return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=self.heading)


data = Topic("The data")
model = Topic("The model")
lags = Topic("Lags")
error = Topic("Monitor error")
within = Topic("Exposure within areas")
kriging = Topic("Kriging from monitors")
sample = Topic("A sample of people")
spatial = Topic("Neighbours and surveys")
sampling = Topic("Bayesian sampling")
scenario = Topic("The scenario")
effects = Topic("Effects and intervals")
cities = Topic("Several cities")
downloads = Topic("Monitor downloads")
places = Topic("Exposure by place, from monitors or a grid")
layout = Topic("A download in your own layout")
output = Topic("Output")
running = Topic("Running")
reading = Topic("Reading the file, where a guess is wrong")
