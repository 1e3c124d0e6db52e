#!/usr/bin/env python3
"""Time Rucio's in-process core API on a throw-away SQLite database.

Usage: python rucio_baseline.py FILES [--cache=memory]      (needs `pip install rucio`)

Registers FILES files, each with a replica on site SRC, in one open dataset, then
adds one 2-copy rule on two other sites (2*FILES locks and transfer requests).
Prints one JSON line. No daemon runs and no bytes move.

No network: Rucio probes memcached on loopback unless told otherwise, so the cache
address is a socket file that does not exist inside our temp dir; statsd and the
metrics port stay off; an audit hook refuses any other socket use.
--cache=memory gives Rucio's cache regions an in-process dict instead (a best case
for what memcached would save).
"""
import json
import os
import resource
import sqlite3
import sys
import tempfile
import time
import warnings

BATCH = 500  # Rucio allows 1000, but that overflows SQLite's expression depth limit


def boot(tmp, memory_cache=False):
    """Write a config, build the schema, return the one account."""
    def guard(event, args):
        if event in ("socket.connect", "socket.sendto", "socket.sendmsg"):
            if not (isinstance(args[1], str) and args[1].startswith(tmp)):
                raise RuntimeError(f"network use refused: {event} {args[1]}")
        elif event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"):
            raise RuntimeError(f"name lookup refused: {args[0]}")
    sys.addaudithook(guard)
    warnings.simplefilter("ignore")

    cfg = os.path.join(tmp, "rucio.cfg")
    with open(cfg, "w") as f:
        f.write(f"[common]\nloglevel = ERROR\n"
                f"[database]\ndefault = sqlite:///{tmp}/rucio.db\n"
                f"[cache]\nurl = {tmp}/no-memcached.sock\n"
                f"[monitor]\nenable_metrics = False\n")
    os.environ.update(RUCIO_CONFIG=cfg, RUCIO_HOME=tmp)

    from rucio.common import cache
    assert not cache.ENABLE_CACHING
    if memory_cache:
        cache.MemcacheRegion._configure_region = (
            lambda self, ttl, _: self.configure("dogpile.cache.memory", expiration_time=ttl))

    from rucio.common.types import InternalAccount
    from rucio.db.sqla import models
    from rucio.db.sqla.constants import AccountStatus, AccountType
    from rucio.db.sqla.session import get_engine
    from rucio.db.sqla.util import create_base_vo
    models.register_models(get_engine())
    create_base_vo()
    account = InternalAccount("root")
    in_txn(lambda s: s.add(models.Account(
        account=account, account_type=AccountType.SERVICE, status=AccountStatus.ACTIVE)))
    return account


def in_txn(work):
    from rucio.db.sqla.constants import DatabaseOperationType
    from rucio.db.sqla.session import db_session
    with db_session(DatabaseOperationType.WRITE) as s:
        return work(s)


def run(tmp, n, memory_cache):
    account = boot(tmp, memory_cache)
    from rucio.common.types import InternalScope
    from rucio.core import account_limit, did, request, rse, rule, scope
    from rucio.db.sqla.constants import DIDType
    from rucio.version import version_string

    # Unmodified, add_rule fails on SQLite from 1000 transfers up (same depth limit).
    # Shrink the look-up chunks of that one module; the work done is unchanged.
    split = request.chunks
    request.chunks = lambda items, size: split(items, min(size, BATCH))

    sc = InternalScope("bench")
    in_txn(lambda s: scope.add_scope(sc, account, session=s))
    ids = {}
    for name in ("SRC", "DST1", "DST2"):
        ids[name] = in_txn(lambda s: rse.add_rse(name, session=s))
        in_txn(lambda s: account_limit.set_local_account_limit(account, ids[name], -1, session=s))
    in_txn(lambda s: did.add_did(sc, "ds", DIDType.DATASET, account, session=s))
    files = [{"scope": sc, "name": f"file.{i:08d}", "bytes": 1000 + i, "adler32": f"{i + 1:08x}"}
             for i in range(n)]

    def timed(work):
        wall, cpu = time.perf_counter(), time.process_time()
        work()
        return round(time.perf_counter() - wall, 3), round(time.process_time() - cpu, 3)

    def register():  # one call creates the file, its replica and its dataset membership
        for i in range(0, n, BATCH):
            in_txn(lambda s: did.attach_dids(
                sc, "ds", files[i:i + BATCH], account, rse_id=ids["SRC"], session=s))

    def add_rule():
        in_txn(lambda s: rule.add_rule(
            dids=[{"scope": sc, "name": "ds"}], account=account, copies=2,
            rse_expression="DST1|DST2", grouping="DATASET", weight=None, lifetime=None,
            locked=False, subscription_id=None, session=s))

    reg, add = timed(register), timed(add_rule)

    db = sqlite3.connect(os.path.join(tmp, "rucio.db"))
    rows = {t: db.execute(f"select count(*) from {t}").fetchone()[0]
            for t in ("contents", "replicas", "locks", "requests", "messages")}
    state = db.execute("select state from rules").fetchone()[0]
    db.close()
    want = {"contents": n, "replicas": 3 * n, "locks": 2 * n, "requests": 2 * n}
    assert all(rows[k] == v for k, v in want.items()), rows
    return {"rucio": version_string(), "python": sys.version.split()[0],
            "sqlite": sqlite3.sqlite_version, "cache": "memory" if memory_cache else "off",
            "files": n, "register_s": reg[0], "register_cpu_s": reg[1],
            "add_rule_s": add[0], "add_rule_cpu_s": add[1], "rule_state": state, **rows,
            "db_bytes": os.path.getsize(os.path.join(tmp, "rucio.db")),
            "peak_rss_mib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
            "load1": round(os.getloadavg()[0], 2)}


if __name__ == "__main__":
    if len(sys.argv) < 2 or not sys.argv[1].isdigit() or int(sys.argv[1]) < 1:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory(prefix="rucio-bench-") as tmp_dir:
        print(json.dumps(run(tmp_dir, int(sys.argv[1]), "--cache=memory" in sys.argv[2:])))
