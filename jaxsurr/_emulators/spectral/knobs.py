import json
import os

strong = 0.5
force = 4
rough = 0.02
dof = 1.7
doubt = 1.0
steps = 0.5
base = 2.0
code = 2.3
rounds = 10
coup = 6.0
fam = 6.0
brk = 14.0
lam = 0.5
power = 2.0
mainshare = 1.0
patience = 2
par = 1.0
pool = 1.7
foldtol = 1e-7
stay = 4.0
het = 0.1
tol = 0.05
trust = 4.0
debug = 0
term = 3.0
screen = 2.0
ridge = 0.0
lenient = 1.0
globals().update(json.loads(os.environ.get("KN", "{}")))
