"""The report on a daily analysis: its sections, in order."""

from __future__ import annotations

from collections.abc import Iterable

from tsexposure.comparison.notes import warnings_first
from tsexposure.errors import collected_warnings
from tsexposure.formula.words import in_a_sentence
from tsexposure.report.analysis import Analysis
from tsexposure.report.document import Document, Part
from tsexposure.report.options import ReportOptions
from tsexposure.report.references import references
from tsexposure.report.sections import details, estimates, on_request
from tsexposure.report.sections.attributable import attributable_parts
from tsexposure.report.sections.checks import checks
from tsexposure.report.sections.first_table import description
from tsexposure.report.sections.lead import cautions, lead
from tsexposure.report.sections.methods import methods_text
from tsexposure.report.sections.network import network_parts
from tsexposure.report.sections.smooths import smooth_parts
from tsexposure.series.summary import how_often


def daily_document(analysis: Analysis, options: ReportOptions, notes: Iterable[str]) -> Document:
    paragraphs, main_table = lead(analysis)
    beyond = [entry.row.beyond for entry in analysis.entries if entry.row.beyond]
    told, exposures = [*notes, *analysis.notes, *beyond], analysis.exposures
    sections: dict[str, list[Part]] = {"Main results": main_table, "Data": description(analysis)}
    with collected_warnings():  # a row that is asked for again has its warnings in its note
        sections |= estimates.estimate_sections(analysis)
        sections["Exposure and its error"] = network_parts(analysis)
        for heading, parts in details.detail_sections(analysis).items():
            sections[heading] = sections.get(heading, []) + parts
        sections["Smooths"] = smooth_parts(analysis)
        if options.trend:
            sections["Trend"], failures = on_request.trend_parts(analysis, options.trend)
            told += failures
        if levels := options.references(exposures):
            sections["Attributable cases"] = attributable_parts(analysis, levels)
        if options.bias:
            sentence, sections["Bias analysis"] = on_request.bias_parts(analysis, options.bias)
            paragraphs += sentence
        sections["Checks"], failed = checks(analysis)
    methods, labels = methods_text(analysis, options), analysis.style.labels
    outcomes, exposures = ([*map(labels, each)] for each in (analysis.outcomes, exposures))
    often = how_often(analysis.account.period)
    warned = [entry.row.note for entry in analysis.entries]
    told = warnings_first(told, warned)
    return Document(
        title=f"{often} {in_a_sentence(outcomes)} in relation to {in_a_sentence(exposures)}",
        lead=[*paragraphs, *cautions(analysis, told, failed)],
        sections={heading: parts for heading, parts in sections.items() if parts},
        notes=told,
        methods=methods,
        references=references(methods),
        units=analysis.units,
        labels=labels,
    ).finished()
