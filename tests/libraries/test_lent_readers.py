"""Libraries fill caches as they read. On a pool, that is no conflict."""

import pytest

import dcesh_ray as dc

READERS = {
    "scikit-learn's forest": (
        "from sklearn.ensemble import RandomForestRegressor as F\n"
        "x = F(3, random_state=0).fit(X, X[:, 0])",
        "x.predict(X[n : n + 1]).tolist()",
    ),
    "scikit-learn's tree": (
        "from sklearn.neighbors import KNeighborsRegressor as K\n"
        "x = K(algorithm='kd_tree').fit(X, X[:, 0])",
        "x.predict(X[n : n + 1]).tolist()",
    ),
    "scikit-learn's text": (
        "from sklearn.feature_extraction.text import TfidfVectorizer as V\n"
        "x = V(stop_words='english').fit(['one cat', 'two dogs'])",
        "x.transform([f'cat {n}']).toarray().tolist()",
    ),
    "a sparse matrix": (
        "import scipy.sparse; x = scipy.sparse.csr_array(X)",
        "float(x[[n]].max() + (x + x).sum() + x.has_sorted_indices)",
    ),
    "a spline": (
        "from scipy.interpolate import CubicSpline; x = CubicSpline(range(40), X)",
        "x(n / 2).tolist()",
    ),
    "a distribution": ("import scipy.stats; x = scipy.stats.norm(1, 2)", "float(x.cdf(n))"),
    "a frame": (
        "import pandas; x = pandas.DataFrame(X, columns=list('abc'), index=map(str, range(40)))",
        "float(x.loc[str(n), 'a'] + x['b'].sum() + x.groupby('c').size().max())",
    ),
    "a graph": (
        "import networkx; x = networkx.path_graph(40)",
        "networkx.shortest_path_length(x, 0, n) + x.degree[n] + len(x.edges) + len(x.adj[n])",
    ),
    "a tokenizer": (
        "import tokenizers as t, transformers\n"
        "inner = t.Tokenizer(t.models.WordLevel({'?': 0, '1': 1}, '?'))\n"
        "inner.pre_tokenizer = t.pre_tokenizers.Whitespace()\n"
        "x = transformers.PreTrainedTokenizerFast(tokenizer_object=inner, pad_token='?')",
        "x([f'{n} 1 1', '1'], padding=True, truncation=True, max_length=1 + n % 3)['input_ids']",
    ),
}


@pytest.mark.parametrize("name", READERS)
def test_a_reader_serves_a_pool_as_a_global_and_as_an_argument(name):
    setup, read = READERS[name]
    script = {"__name__": "__main__"}
    exec(f"import numpy, time\nX = numpy.arange(120.0).reshape(40, 3) % 7\n{setup}", script)
    as_global = eval(f"lambda n: time.sleep(0.002) or {read}", script)
    as_argument = eval(f"lambda x, n: time.sleep(0.002) or {read}", script)
    with dc.connect({"loci": {"pool": {"replicas": 2}}}, in_process=True):
        jobs = [dc.submit(dc.at("pool")(as_argument), script["x"], n) for n in range(8)]
        first = [job.result() for job in jobs]
        exec(setup, script)
        found = dc.parmap(dc.at("pool")(as_global), range(40))
    assert found == list(map(as_global, range(40)))
    assert first == found[:8]
