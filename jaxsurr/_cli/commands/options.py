"""The inputs and the options that several commands share."""

import argparse
from typing import cast

from jaxsurr._cli.advice import note
from jaxsurr._cli.tables.files import read_sheet
from jaxsurr._cli.tables.levels import describe_law, listing
from jaxsurr._cli.tables.parameters import read_parameters
from jaxsurr._cli.tables.sheet import Sheet
from jaxsurr._core.diagnostics import name_some
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._plans import DesignOptions


def print_notes(sheet: Sheet) -> None:
    """Tell what was assumed in reading a file."""
    for text in sheet.notes:
        note(f"{sheet.path}: {text}")


def read_inputs(
    options: argparse.Namespace, worksheet: str | None, decimal: str | None = None
) -> JointLaw:
    """The inputs in the parameter file. --decimal may be meant for results, so it is tried last."""
    sheet = read_sheet(options.params, options.encoding, decimal, worksheet=worksheet)
    try:
        inputs = read_parameters(sheet)
    except ValueError:
        if decimal == options.decimal:
            raise
        return read_inputs(options, worksheet, options.decimal)
    print_notes(sheet)
    laws = sorted(inputs.discrete_laws().items())
    lines = listing([(inputs.names[j], describe_law(law)) for j, law in laws], inputs)
    if lines and options.command != "fit":  # which lists all its inputs later
        print(f"Read from {sheet.path}:", *lines, "", sep="\n", flush=True)
    return inputs


def design_options(options: argparse.Namespace) -> DesignOptions:
    """The options of a screening that were given. It also checks the seed."""
    design = {k: v for k in ("digits", "order") if (v := getattr(options, k)) is not None}
    if design and options.task != "screen":
        raise ValueError(f"--{min(design)} is for --task screen: sobol needs no such option.")
    if not 0 <= options.seed < 2**32:
        raise ValueError(f"--seed must be from 0 to {2**32 - 1}.")
    return cast(DesignOptions, design)


def check_analysis(options: argparse.Namespace, inputs: JointLaw, task: str) -> None:
    """Refuse options that need an emulator where there is none, or one that cannot be fitted."""
    for name in ("method", "save", "report", "above", "below", "tolerance"):
        if task == "screen" and getattr(options, name, None) not in (None, [], "auto"):
            raise ValueError(f"--{name} is for an emulator, and a screening has none.")
    if options.method == "spectral" and inputs.discrete:
        listed = name_some([inputs.names[j] for j in inputs.discrete])
        raise ValueError(f"--method spectral cannot take the discrete {listed}: omit --method.")
