// sparsec needs no configuration. These headers only let it use threads; `vite preview` sends them too.
export default {
  server: { headers: { "Cross-Origin-Opener-Policy": "same-origin", "Cross-Origin-Embedder-Policy": "require-corp" } },
};
