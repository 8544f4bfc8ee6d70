#!/usr/bin/env python3
"""A stand-in for a simulator: the deflection of a cantilever's tip, to six digits.

Usage: beam.py POINTS RESULTS
"""

import csv
import sys

with open(sys.argv[1], newline="") as points, open(sys.argv[2], "w") as results:
    print("run deflection", file=results)
    for row in csv.DictReader(points):
        x = {name: float(text) for name, text in row.items()}
        deflection = (
            4 * x["load"] * x["length"] ** 3 / (x["modulus"] * x["width"] * x["height"] ** 3)
        )
        print(row["run"], f"{deflection:.5E}", file=results)
