"""A SQLite transaction on `db` takes its body as a callback from `app`.

The connection never leaves `db`. When the body raises, the transaction rolls back.

    python examples/transaction.py                          # on a laptop
    python examples/transaction.py cluster/gpu-edge.yaml    # on a cluster
"""

import sqlite3
import sys

import dcesh_ray as dc


class Overdrawn(Exception):
    pass


@dc.at("db")
class Bank:
    def __init__(self, **balances):
        self.connection = sqlite3.connect(":memory:")
        with self.connection:
            self.connection.execute("create table account (name, balance)")
            self.connection.executemany("insert into account values (?, ?)", balances.items())

    def query(self, sql, *values):
        return self.connection.execute(sql, values).fetchall()

    def transaction(self, body):
        # `db` serves other calls while `body` runs, so give each concurrent user a connection.
        with self.connection:
            return body(self.query)


@dc.at("app")
def transfer(bank, source, target, amount):
    def body(query):
        query("update account set balance = balance + ? where name = ?", amount, target)
        query("update account set balance = balance - ? where name = ?", amount, source)
        if query("select * from account where balance < 0"):
            raise Overdrawn(f"{source} does not have {amount}")

    bank.transaction(body)


dc.connect(*sys.argv[1:])
bank = Bank(shop=100, supplier=0)
for amount in (60, 60):
    try:
        transfer(bank, "shop", "supplier", amount)
    except Overdrawn as error:
        print("rolled back:", error)
    print(dict(bank.query("select * from account")))
