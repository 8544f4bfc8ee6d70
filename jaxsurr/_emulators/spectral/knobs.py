import json
import os

dof = 1.5
doubt = 1.0
steps = 0.6
base = 2.0
code = 2.0
rounds = 12
coup = 6.0
fam = 6.0
brk = 14.0
lam = 0.5
power = 2.0
mainshare = 1.0
start = 1
patience = 2
par = 1.5
globals().update(json.loads(os.environ.get("KN", "{}")))
