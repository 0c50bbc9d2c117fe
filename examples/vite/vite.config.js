import sparsec from "sparsec/vite";
import { defineConfig } from "vite";

export default defineConfig({
  plugins: [sparsec()],
  // Cross-origin isolation lets the runtime use threads. `vite preview` sends the same headers.
  server: { headers: { "Cross-Origin-Opener-Policy": "same-origin", "Cross-Origin-Embedder-Policy": "require-corp" } },
});
