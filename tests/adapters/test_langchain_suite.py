"""LangChain's own suite for vector stores."""

import inspect

import pytest
from langchain_tests.integration_tests import VectorStoreIntegrationTests

from navindex_adapters.langchain import NavigableVectorStore

pytestmark = pytest.mark.slow

# The suite leaves its async tests unmarked.
for _, async_test in inspect.getmembers(VectorStoreIntegrationTests, inspect.iscoroutinefunction):
    pytest.mark.asyncio(async_test)


class TestStandardSuite(VectorStoreIntegrationTests):
    @pytest.fixture(params=[None, 0.99])
    def vectorstore(self, request):
        return NavigableVectorStore(self.get_embeddings(), recall=request.param)
