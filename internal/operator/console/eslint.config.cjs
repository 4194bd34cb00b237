// make lint finds the packages through NODE_PATH. The type check knows the browser's names, so no-undef need not.
const js = require('@eslint/js');

module.exports = [js.configs.recommended, { rules: { 'no-undef': 'off', eqeqeq: 'error', 'prefer-const': 'error', 'no-var': 'error' } }];
