#!/bin/sh
set -e
jaxsurr sample params.txt --runs 128 -o points.csv
python3 beam.py points.csv results.txt
jaxsurr analyze points.plan results.txt -o indices.csv
