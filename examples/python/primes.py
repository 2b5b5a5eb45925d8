"""Counts the primes in a hundred ranges with kubeloop.map. Run it again, and it attaches to the same run.

python examples/python/primes.py --local
"""

import argparse
import math

import kubeloop

WIDTH = 10_000


def primes_below(limit):
    return [n for n in range(2, limit) if all(n % divisor for divisor in range(2, math.isqrt(n) + 1))]


class CountPrimes:
    def __init__(self):
        self.divisors = primes_below(1001)  # Each worker does this once.

    def __call__(self, start):
        sieve = bytearray([1]) * WIDTH
        for prime in self.divisors:
            for multiple in range(max(prime * prime, -(-start // prime) * prime), start + WIDTH, prime):
                sieve[multiple - start] = 0
        return sum(sieve[max(0, 2 - start) :])


parser = argparse.ArgumentParser()
parser.add_argument("--local", action="store_true")
parser.add_argument("--namespace")
parser.add_argument("--image", default="python:3.13-slim")
options = parser.parse_args()

client = kubeloop.Client(local=options.local, namespace=options.namespace)
run = client.map(CountPrimes, range(0, 1_000_000, WIDTH), image=options.image, max_concurrent=2, name="primes")
print(sum(result.output for result in run.results()), "primes are below a million")
